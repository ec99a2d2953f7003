//! The content keys that the user has given, and when each may be used.
//!
//! Nothing here can be printed: no type has `Debug` or `Display`, and no message quotes a file's text.

mod kdm;

use std::collections::HashMap;
use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use jiff::Timestamp;
use rustix::process::{DumpableBehavior, Resource, Rlimit, set_dumpable_behavior, setrlimit};
use uuid::Uuid;

use super::text;
use super::xml::parse_uuid;
use crate::storage::Content;

/// The longest key file, KDM or private key.
const LONGEST_FILE: u64 = 16 << 20;

pub(crate) type Secret = [u8; 16];

/// One key, from one file.
#[derive(Clone)]
pub(crate) struct Grant {
    pub secret: Secret,
    /// The file that gave it.
    pub origin: String,
    /// A KDM's first and last moments.
    pub dates: Option<(Timestamp, Timestamp)>,
}

impl Grant {
    pub fn has_expired(&self, now: Timestamp) -> bool {
        self.dates.is_some_and(|(_, last)| now > last)
    }

    /// Why it may not be used now.
    pub fn refusal(&self, now: Timestamp) -> Option<String> {
        let (first, last) = self.dates.filter(|&(first, last)| now < first || now > last)?;
        if first > last {
            return Some(format!("the KDM {} is never valid: its dates disagree", self.origin));
        }
        let state = if now > last { "has expired" } else { "is not valid yet" };
        Some(format!("the KDM {} {state}: it holds from {first} to {last}", self.origin))
    }
}

#[derive(Default)]
pub(crate) struct Keyring(HashMap<Uuid, Vec<Grant>>);

impl Keyring {
    /// Reads the files, after seeing to it that this process leaves no core file.
    pub fn load(key_files: &[PathBuf], kdms: &[PathBuf], private: Option<&Path>) -> Result<Self> {
        let mut keyring = Self::default();
        if key_files.is_empty() && kdms.is_empty() {
            return Ok(keyring);
        }
        // The limit alone does not stop a core that is piped to a program.
        set_dumpable_behavior(DumpableBehavior::NotDumpable)
            .and_then(|()| setrlimit(Resource::Core, Rlimit { current: Some(0), maximum: Some(0) }))
            .context("core files cannot be turned off, so no key is read")?;
        for path in key_files {
            let name = shown(path);
            read(path).and_then(|text| keyring.add_list(&text, &name)).context(name)?;
        }
        if let Some(path) = private {
            let private = read(path).and_then(|pem| kdm::private_key(&pem)).context(shown(path))?;
            keyring.add_kdms(kdms, &private)?;
        }
        Ok(keyring)
    }

    /// Adds the keys of a key file: on each line a UUID and 32 hex digits.
    pub fn add_list(&mut self, file: &Content, origin: &str) -> Result<()> {
        let (text, mut count) = (text::read(file, None)?, 0);
        for (number, line) in text::lines(&text) {
            let line = String::from_utf8_lossy(line);
            let (id, digits) = match line
                .split('#')
                .next()
                .unwrap_or("")
                .split_whitespace()
                .collect::<Vec<_>>()[..]
            {
                [] => continue,
                [id, digits] => (parse_uuid(id), digits),
                _ => (None, ""),
            };
            let mut secret = Secret::default();
            let Some(id) = id.filter(|_| hex::decode_to_slice(digits, &mut secret).is_ok()) else {
                bail!("line {number} is not a key's UUID, white space and 32 hex digits");
            };
            self.add(id, Grant { secret, origin: origin.into(), dates: None });
            count += 1;
        }
        ensure!(count > 0, "it holds no key");
        Ok(())
    }

    /// A folder of KDMs may hold some for other screens, so only the lack of any is an error.
    fn add_kdms(&mut self, paths: &[PathBuf], private: &kdm::PrivateKey) -> Result<()> {
        let mut refusals = Vec::new();
        for path in paths {
            let name = shown(path);
            let kdm = read(path).and_then(|file| kdm::Kdm::read(&file)).context(name.clone())?;
            match kdm.open(private, &name) {
                Ok(grants) => grants.into_iter().for_each(|(id, grant)| self.add(id, grant)),
                Err(cause) => refusals.push(format!("{name}: {cause:#}")),
            }
        }
        ensure!(!self.is_empty(), "{}", refusals.join("; "));
        refusals.iter().for_each(|refusal| log::warn!("{refusal}"));
        Ok(())
    }

    fn add(&mut self, id: Uuid, grant: Grant) {
        self.0.entry(id).or_default().push(grant);
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn grants(&self, id: Uuid) -> &[Grant] {
        self.0.get(&id).map_or(&[], Vec::as_slice)
    }
}

/// Reads the input as a key file, as a KDM, and as what a KDM's cipher value holds.
#[cfg(any(fuzzing, test))]
pub(crate) fn read_every_way(input: &[u8]) -> bool {
    let file = Content::memory(input);
    let is_list = Keyring::default().add_list(&file, "").is_ok();
    is_list | kdm::Kdm::read(&file).is_ok() | kdm::read_block(input, "").is_ok()
}

/// A path, unless the key itself has been typed in its place.
fn shown(path: &Path) -> String {
    let name = path.display().to_string();
    let has_key = name.split(|it: char| !it.is_ascii_hexdigit()).any(|run| run.len() >= 32);
    if has_key && !path.exists() { "what was given as a file of keys".into() } else { name }
}

/// The file may be a pipe.
fn read(path: &Path) -> Result<Content> {
    let mut bytes = Vec::new();
    File::open(path)?.take(LONGEST_FILE + 1).read_to_end(&mut bytes)?;
    ensure!(bytes.len() as u64 <= LONGEST_FILE, "it passes the limit of 16 MiB for a file of keys");
    Ok(Content::memory(bytes))
}
