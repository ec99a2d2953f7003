//! Objects in S3 and files on web servers.
//!
//! A `server` signs a request, sends it and tries it again; `fault` says what a refusal means. An
//! `object` is read through `parts`, each of which is one ranged request that is tied to the version
//! that was found. `ahead` decides which parts to ask for before anyone wants them.
//!
//! The `object_store` crate gives the signatures, the instance's credentials and the transport. The two
//! requests, GetObject and ListObjectsV2, are put together here, because its `Path` cannot hold a key
//! with `//` or `..`, drops the slash that marks a folder, and fails a whole listing for one such key.

mod ahead;
mod credentials;
mod fault;
mod listing;
mod object;
mod parts;
mod range;
mod server;
mod signing;

use std::sync::Arc;
use std::time::Instant;

use anyhow::{Result, bail, ensure};

use super::source::{Address, Listing, Login, Object};
use fault::Fault;
use object::{Prefix, RemoteObject};
use range::Target;
use server::Server;

pub(super) fn list(address: &Address, login: &Login) -> Result<Listing> {
    if !address.is_s3() {
        let (server, url) = Server::on_the_web(&address.0)?;
        ensure!(!address.name().ends_with('/'), "a web address must be that of one file");
        return Ok(Listing::File(open(Target { server, url, name: address.name() })?));
    }
    let rest = &address.0["s3://".len()..];
    let (bucket, key) = rest.split_once('/').unwrap_or((rest, ""));
    let server = Server::of_bucket(bucket, login)?;
    let is_prefix = key.is_empty() || key.ends_with('/');
    // The key is tried first, since that needs no right to list the bucket.
    let as_key = match (!is_prefix).then(|| open(Target::of_key(&server, key))) {
        Some(Ok(object)) if object.content.len() > 0 => return Ok(Listing::File(object)),
        Some(Err(fault)) if !matches!(fault, Fault::Gone(_) | Fault::Denied(_)) => bail!(fault),
        tried => tried,
    };
    let prefix = if is_prefix { key.into() } else { format!("{key}/") };
    match (list_prefix(&server, prefix), as_key) {
        (Ok(objects), _) if !objects.is_empty() => Ok(Listing::Prefix(objects)),
        (_, Some(Ok(empty))) => Ok(Listing::File(empty)),
        (_, Some(Err(fault @ Fault::Denied(_)))) | (Err(fault), _) => bail!(fault),
        (Ok(_), _) => bail!("there is no such key, and none below it"),
    }
}

fn open(target: Target) -> Result<Object, Fault> {
    let (version, head) = server::block_on(target.probe(ahead::BLOCK))?;
    let modified = version.modified.unwrap_or_default();
    if version.tag.is_none() && version.modified.is_none() {
        log::warn!(
            "{}: the server gives neither an ETag nor a time, so a change that keeps the size cannot be noticed",
            target.name
        );
    }
    Ok(Object { key: String::new(), content: RemoteObject::alone(target, version, head), modified })
}

fn list_prefix(server: &Arc<Server>, prefix: String) -> Result<Vec<Object>, Fault> {
    let asked = Instant::now();
    let keys = server::block_on(listing::all(server, &prefix))?;
    let (skip, prefix) = (prefix.len(), Arc::new(Prefix::new(server.clone(), prefix)));
    let objects = keys.into_iter().map(|(key, version)| Object {
        key: key[skip..].into(),
        modified: version.modified.unwrap_or_default(),
        content: RemoteObject::listed(&prefix, key, version, asked),
    });
    Ok(objects.collect())
}
