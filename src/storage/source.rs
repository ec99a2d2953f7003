//! What the user names as a source: a path, or an address in an object store or on a web server.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use jiff::Timestamp;

use super::{Content, open_file};

const SCHEMES: [&str; 3] = ["s3://", "http://", "https://"];

/// How requests to S3 are signed.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) enum Login {
    /// With the keys in the environment, or else those of the usual profile.
    #[default]
    Keys,
    Profile(String),
    Anonymous,
    /// With what the machine's metadata service gives.
    InstanceRole,
}

/// A remote source as it was given. It may hold secrets, so it is shown only by `name`.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Address(pub(super) String);

/// One object of a store.
pub(crate) struct Object {
    /// Its key, past the prefix that was listed. That of a folder's marker ends with a slash.
    pub key: String,
    pub content: Content,
    pub modified: Timestamp,
}

#[cfg_attr(not(feature = "remote"), expect(dead_code))]
pub(crate) enum Listing {
    File(Object),
    Prefix(Vec<Object>),
}

impl Address {
    /// `None` if it is a path. A local folder called `s3:` is reached as `./s3:`.
    pub fn of(source: impl AsRef<OsStr>) -> Option<Self> {
        let text = source.as_ref().to_str()?;
        starts_with_scheme(text).then(|| Self(text.into()))
    }

    /// Without any password or query.
    pub fn name(&self) -> String {
        let (scheme, rest) = self.0.split_once("://").unwrap_or_default();
        let rest = if self.is_s3() {
            without_signature(rest)
        } else {
            rest.split(['?', '#']).next().unwrap_or(rest)
        };
        let host_end = rest.find('/').unwrap_or(rest.len());
        let host_start = rest[..host_end].rfind('@').map_or(0, |at| at + 1);
        format!("{scheme}://{}", &rest[host_start..])
    }

    /// What its file or folder is called in a tree.
    pub fn file_name(&self) -> Vec<u8> {
        let name = self.name();
        let last = name.trim_end_matches('/').rsplit('/').next().unwrap_or_default();
        match self.is_s3() {
            true => last.into(),
            false => percent_encoding::percent_decode_str(last).collect(),
        }
    }

    pub(super) fn is_s3(&self) -> bool {
        self.0[..2].eq_ignore_ascii_case("s3")
    }

    /// Asks the server what is there. It starts threads, so a daemon must have forked by then.
    pub fn list(&self, login: &Login) -> Result<Listing> {
        #[cfg(feature = "remote")]
        let listing = super::remote::list(self, login);
        #[cfg(not(feature = "remote"))]
        let listing =
            Err(anyhow::anyhow!("this reelfs was built without the `remote` feature ({login:?})"));
        listing.with_context(|| self.name())
    }
}

fn starts_with_scheme(text: &str) -> bool {
    SCHEMES
        .iter()
        .any(|it| text.get(..it.len()).is_some_and(|start| start.eq_ignore_ascii_case(it)))
}

/// What a source is called in messages, reports and the mount table.
pub(crate) fn source_name(source: &Path) -> String {
    let given = || without_secrets(&source.to_string_lossy());
    let real = || source.canonicalize().map_or_else(|_| given(), |real| real.display().to_string());
    Address::of(source).map_or_else(real, |address| address.name())
}

/// Opens one file or object that the user named.
pub(crate) fn open_named(source: &Path, login: &Login) -> Result<Content> {
    let Some(address) = Address::of(source) else { return open_file(source) };
    match address.list(login)? {
        Listing::File(object) => Ok(object.content),
        Listing::Prefix(_) => bail!("{}: it is a prefix, not one object", address.name()),
    }
}

/// The sources that one field of fstab joins with colons. An address keeps the colons of its own.
pub(crate) fn split_sources(joined: &OsStr) -> Vec<PathBuf> {
    let Some(text) = joined.to_str().filter(|text| text.contains("://")) else {
        return std::env::split_paths(joined).collect();
    };
    let (mut all, mut start) = (Vec::new(), 0);
    for (colon, _) in text.match_indices(':') {
        let next = &text[colon + 1..];
        let starts_path = next.starts_with('/') && !next.starts_with("//");
        if starts_path || starts_with_scheme(next) || !starts_with_scheme(&text[start..]) {
            all.push(text[start..colon].into());
            start = colon + 1;
        }
    }
    all.push(text[start..].into());
    all
}

/// A path or key may hold a question mark, so it loses what follows only if that looks like a credential.
fn without_signature(word: &str) -> &str {
    let is_secret = |query: &str| {
        ["sig", "token", "credential"].iter().any(|it| query.to_lowercase().contains(it))
    };
    word.split_once('?')
        .filter(|(_, query)| query.contains('=') && is_secret(query))
        .map_or(word, |it| it.0)
}

/// A text without the password and query of any address in it, even one that was mistyped.
pub(crate) fn without_secrets(text: &str) -> String {
    let clean = |word: &str| {
        let bare = word.trim_end().trim_end_matches([':', ',', '\'', '"', ')']);
        let start = bare.char_indices().map(|it| it.0).find(|&at| starts_with_scheme(&bare[at..]));
        let name = |at: usize| format!("{}{}", &bare[..at], Address(bare[at..].into()).name());
        start.map_or_else(|| without_signature(bare).into(), name) + &word[bare.len()..]
    };
    text.split_inclusive(char::is_whitespace).map(clean).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn addresses_keep_their_own_colons() {
        let sources = [
            "vol1",
            "s3://a/b:c",
            "/media/x",
            "https://u:p@h:8443/f.axf?t=1:2",
            "http://[::1]:80/g",
        ];
        assert_eq!(split_sources(sources.join(":").as_ref()), sources.map(PathBuf::from));
    }

    #[test]
    fn passwords_and_queries_are_left_out_and_keys_are_not() {
        let text = "HTTPS://me:p@ss@host/a@b.axf?sig=1&x=/@: no; s3://b/what?.axf, 'http://h?k'";
        assert_eq!(without_secrets(text), "HTTPS://host/a@b.axf: no; s3://b/what?.axf, 'http://h'");
        let mistyped = "s3://key:secret@b/f s3://b/f?X-Amz-Signature=1 h/f?sig=1: no";
        assert_eq!(without_secrets(mistyped), "s3://b/f s3://b/f h/f: no");
    }
}
