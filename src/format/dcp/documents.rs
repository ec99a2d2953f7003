//! Reads a package's playlists, and checks their signatures and those of its packing lists.

use std::sync::Arc;

use anyhow::{Result, ensure};
use jiff::Timestamp;

use super::contents::Document;
use super::{Asset, Dcp, Playlist};
use crate::digest::Algorithm;
use crate::format::xml;
use crate::format::xmldsig::{self, Certificate, Signature};
use crate::storage::{Access, Content};
use crate::tree::{Claim, Expect, Fact, Inspection, Ledger, Nodes, Severity};

const ATTRIBUTE: &str = "dcp.signature";

pub(super) fn read(nodes: &mut Nodes, dcp: &mut Dcp) {
    let mut certificates = Vec::new();
    for asset in &mut dcp.assets {
        let Some(content) = nodes.content(asset.node).filter(|it| !it.has_gaps()).cloned() else {
            continue;
        };
        let place = format!("{}/{}", nodes.location(dcp.root), asset.name());
        let document = match read_document(asset, &content) {
            Ok(Some(document)) => document,
            Ok(None) => continue,
            Err(cause) => {
                nodes.error(dcp.root, format!("{place}: {cause:#}"));
                continue;
            }
        };
        let signed =
            Arc::new(Signed { content, place: place.clone(), fault: fault(&document.signature) });
        let ledger = nodes.add_ledger(signed.clone());
        let target = nodes.follow(asset.node).filter(|&it| it != asset.node);
        [asset.node].into_iter().chain(target).for_each(|node| nodes.note(node, ledger, 0));
        let said = match &document.signature {
            Signature::Unsigned => "unsigned".into(),
            Signature::Valid(chain) => {
                nodes.inspections.push((dcp.root, signed));
                let new: Vec<_> =
                    chain.iter().filter(|it| !certificates.contains(*it)).cloned().collect();
                certificates.extend(new);
                format!("valid, by {}", chain[0].subject)
            }
            Signature::Invalid(why) => format!("invalid: {why}"),
            Signature::Uncheckable(why) => {
                nodes.report(
                    dcp.root,
                    Severity::Suspicion,
                    format!("{place}: its signature cannot be checked: {why}"),
                );
                format!("uncheckable: {why}")
            }
        };
        nodes.packages[dcp.package].describe("signature", format!("{}: {said}", asset.name()));
        asset.document = Some(document);
    }
    describe_certificates(nodes, dcp, &certificates);
}

fn describe_certificates(nodes: &mut Nodes, dcp: &Dcp, certificates: &[Certificate]) {
    let (now, day) = (Timestamp::now(), |time: Timestamp| time.strftime("%F"));
    for Certificate { subject, not_before, not_after } in certificates {
        let (from, until) = (day(*not_before), day(*not_after));
        nodes.packages[dcp.package]
            .describe("certificate", format!("{subject}, from {from} until {until}"));
        let fault = (*not_after < now).then(|| format!("expired on {until}"));
        if let Some(fault) =
            fault.or((*not_before > now).then(|| format!("is not valid until {from}")))
        {
            nodes.warn(
                dcp.root,
                format!("{}: the certificate of {subject} {fault}", nodes.location(dcp.root)),
            );
        }
    }
}

/// `None` if the asset is neither a playlist nor a packing list. Media are not looked into.
fn read_document(asset: &Asset, content: &Content) -> Result<Option<Document>> {
    let media_type = asset.media_type();
    let is_media =
        asset.is_track_file() || ["image/", "font", "ttf"].iter().any(|it| media_type.contains(it));
    if !asset.is_packing_list {
        let root = if is_media { return Ok(None) } else { xml::sniff(content) };
        // Otherwise a playlist that was ruined before it was hashed would pass for none.
        let may_be_one = media_type.contains("xml") && !media_type.contains("subtitle");
        ensure!(root.is_some() || !may_be_one, "it may be a playlist, and is not XML");
        if !root.is_some_and(|root| root.to_lowercase().starts_with("composition")) {
            return Ok(None);
        }
    }
    ensure!(
        content.len() <= xmldsig::LARGEST,
        "it passes the limit of 64 MiB for a playlist or packing list"
    );
    let bytes = content.bytes(0, content.len() as usize)?;
    let listed = asset.listing.as_ref().and_then(|(_, listing)| listing.digest().ok());
    let is_intact = listed.is_none_or(|listed| listed.algorithm().hash(&bytes) == listed);
    let (signature, digest) = (Signature::of(&bytes), Algorithm::Sha256.hash(&bytes));
    let playlist =
        (!asset.is_packing_list).then(|| xml::parse(&Content::memory(bytes), Playlist::read));
    let playlist = playlist.transpose()?.map(|parsed| parsed.value);
    Ok(Some(Document { playlist, signature, is_intact, digest }))
}

fn fault(signature: &Signature) -> Option<String> {
    let Signature::Invalid(why) = signature else { return None };
    Some(format!("its signature is invalid: {why}"))
}

/// A document that may have a signature. That is checked afresh whenever it is asked about, so that
/// no answer outlives a change to the file.
struct Signed {
    content: Content,
    place: String,
    /// What was wrong with the signature when the package was opened.
    fault: Option<String>,
}

impl Signed {
    fn now(&self) -> Signature {
        let is_as_long = self.content.stamp().is_ok_and(|stamp| stamp.len == self.content.len());
        match self.content.bytes(0, self.content.len() as usize) {
            Ok(bytes) if is_as_long => Signature::of(&bytes),
            Ok(_) => Signature::Uncheckable("its size has changed".into()),
            Err(cause) => Signature::Uncheckable(cause.to_string()),
        }
    }
}

impl Ledger for Signed {
    fn claims(&self, _item: u32) -> Vec<Claim> {
        self.fault
            .iter()
            .map(|why| Expect::Broken(why.clone()).by(&"its signature".into()))
            .collect()
    }

    fn facts(&self, _item: u32) -> Vec<Fact> {
        Vec::new()
    }

    fn probe(&self, name: &str) -> Option<Box<dyn FnOnce() -> String + '_>> {
        (name == ATTRIBUTE).then(|| Box::new(|| self.now().name().to_owned()) as _)
    }
}

impl Inspection for Signed {
    fn content(&self) -> &Content {
        &self.content
    }

    fn run(&self, _access: Access, _is_wanted: &dyn Fn() -> bool) -> Vec<(Severity, String)> {
        match self.now() {
            Signature::Valid(_) => Vec::new(),
            other => vec![(
                Severity::Error,
                format!("{}: its signature is now {}", self.place, other.name()),
            )],
        }
    }
}
