//! Key delivery messages (ST 430-1 and Interop): content keys, encrypted for one recipient.

use anyhow::{Context, Result, anyhow, bail, ensure};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use jiff::Timestamp;
use openssl::error::ErrorStack;
use openssl::pkey::{PKey, Private};
use openssl::rsa::{Padding, Rsa};
use uuid::Uuid;

use super::Grant;
use crate::format::xml::{self, Xml, parse_time};
use crate::storage::Content;

const MOST_KEYS: usize = 4096;
/// What every block begins with.
const STRUCTURE_ID: Uuid = Uuid::from_u128(0xf1dc1244_6016_9a0e_85bc_300642f866ab);
/// A block ends with the key's ID, two dates and the key.
const DATE_LEN: usize = 25;
const ENDING_LEN: usize = 16 + 2 * DATE_LEN + 16;

pub(super) type PrivateKey = Rsa<Private>;

pub(super) fn private_key(pem: &Content) -> Result<PrivateKey> {
    let pem = pem.bytes(0, pem.len() as usize)?;
    // Without a callback, OpenSSL would ask at the terminal.
    let mut has_passphrase = false;
    let key = PKey::private_key_from_pem_callback(&pem, |_| {
        has_passphrase = true;
        Err(ErrorStack::get())
    });
    match key.and_then(|key| key.rsa()) {
        Ok(key) => Ok(key),
        Err(_) if has_passphrase => {
            bail!("it needs a passphrase; give `--private-key <(openssl pkey -in FILE)`")
        }
        Err(_) => bail!("it is not an RSA private key in PEM"),
    }
}

#[derive(Default)]
pub(super) struct Kdm {
    recipient: Option<String>,
    /// The dates that anyone can read, and alter. Those in the blocks hold as well.
    first: Option<Timestamp>,
    last: Option<Timestamp>,
    blocks: Vec<Vec<u8>>,
}

impl Kdm {
    pub fn read(file: &Content) -> Result<Self> {
        // A parser's message may quote the text, which could be a key file given by mistake.
        ensure!(xml::sniff(file).as_deref() == Some("DCinemaSecurityMessage"), "it is not a KDM");
        let mut kdm = Self::default();
        xml::parse(file, |xml| kdm.gather(xml))?;
        ensure!(!kdm.blocks.is_empty(), "it holds no key");
        Ok(kdm)
    }

    fn gather(&mut self, xml: &mut Xml<'_>) -> Result<()> {
        xml.all_children(|xml| {
            match xml.name() {
                "X509SubjectName" if self.recipient.is_none() => {
                    self.recipient = xml.some_text()?
                }
                "ContentKeysNotValidBefore" => self.first = parse_time(&xml.text()?),
                "ContentKeysNotValidAfter" => self.last = parse_time(&xml.text()?),
                "CipherValue" => {
                    ensure!(
                        self.blocks.len() < MOST_KEYS,
                        "it passes the limit of {MOST_KEYS} keys"
                    );
                    let digits: String = xml.text()?.split_whitespace().collect();
                    self.blocks.push(STANDARD.decode(digits).unwrap_or_default());
                }
                "Signature" => {}
                _ => self.gather(xml)?,
            }
            Ok(())
        })
    }

    /// Its keys by their IDs. One that is damaged costs only itself.
    pub fn open(&self, private: &PrivateKey, origin: &str) -> Result<Vec<(Uuid, Grant)>> {
        let mut grants = Vec::new();
        for block in self.blocks.iter().filter(|block| block.len() == private.size() as usize) {
            let mut plain = vec![0; block.len()];
            if let Ok(len) = private.private_decrypt(block, &mut plain, Padding::PKCS1_OAEP) {
                let (id, mut grant) = read_block(&plain[..len], origin)?;
                grant.dates = grant.dates.map(|(first, last)| {
                    (
                        self.first.map_or(first, |it| it.max(first)),
                        self.last.map_or(last, |it| it.min(last)),
                    )
                });
                grants.push((id, grant));
            }
        }
        let recipient = self.recipient.as_deref().unwrap_or("another recipient");
        ensure!(!grants.is_empty(), "the private key does not open it: it is for {recipient}");
        if let lost @ 1.. = self.blocks.len() - grants.len() {
            log::warn!("{origin}: {lost} of its {} keys cannot be read", self.blocks.len());
        }
        Ok(grants)
    }
}

/// A decrypted block: SMPTE's has 138 bytes, and Interop's lacks the four of the key's type.
pub(super) fn read_block(block: &[u8], origin: &str) -> Result<(Uuid, Grant)> {
    let is_known = matches!(block.len(), 134 | 138) && block.starts_with(STRUCTURE_ID.as_bytes());
    ensure!(is_known, "a key in it is in neither SMPTE's form nor Interop's");
    let (id, rest) = block[block.len() - ENDING_LEN..].split_at(16);
    let (dates, secret) = rest.split_at(2 * DATE_LEN);
    let date = |bytes: &[u8]| {
        let date = str::from_utf8(bytes).ok().map(|text| text.trim_matches(['\0', ' ']));
        date.and_then(parse_time).context("a key in it has a date that is not valid")
    };
    let dates = Some((date(&dates[..DATE_LEN])?, date(&dates[DATE_LEN..])?));
    let secret = secret.try_into().map_err(|_| anyhow!("a key in it has the wrong length"))?;
    Ok((Uuid::from_slice(id)?, Grant { secret, origin: origin.into(), dates }))
}
