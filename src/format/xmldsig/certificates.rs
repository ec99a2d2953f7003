//! The certificates in a signature. OpenSSL reads them and does the arithmetic.

use anyhow::{Context, Result, bail};
use jiff::Timestamp;
use openssl::asn1::{Asn1Time, Asn1TimeRef};
use openssl::hash::MessageDigest;
use openssl::nid::Nid;
use openssl::pkey::Id;
use openssl::sign::Verifier;
use openssl::x509::{X509, X509NameRef};

use crate::digest::Algorithm;

pub(super) const MOST: usize = 32;

pub(super) const HASHES: [(Algorithm, fn() -> MessageDigest); 5] = [
    (Algorithm::Sha1, MessageDigest::sha1),
    (Algorithm::Sha224, MessageDigest::sha224),
    (Algorithm::Sha256, MessageDigest::sha256),
    (Algorithm::Sha384, MessageDigest::sha384),
    (Algorithm::Sha512, MessageDigest::sha512),
];

/// What a certificate says of itself.
#[derive(Clone, PartialEq)]
pub(crate) struct Certificate {
    pub subject: String,
    pub not_before: Timestamp,
    pub not_after: Timestamp,
}

pub(super) struct Certificates(Vec<X509>);

/// Its common name, and its organisation.
fn describe(name: &X509NameRef) -> String {
    let part = |kind| {
        let value = name.entries_by_nid(kind).next()?.data();
        Some(value.to_string().unwrap_or_else(|_| String::from_utf8_lossy(value.as_slice()).into()))
    };
    let common = part(Nid::COMMONNAME).unwrap_or("an unnamed holder".into());
    part(Nid::ORGANIZATIONNAME).map_or(common.clone(), |it| format!("{common} ({it})"))
}

fn timestamp(time: &Asn1TimeRef) -> Option<Timestamp> {
    let since = Asn1Time::from_unix(0).ok()?.diff(time).ok()?;
    let seconds = i64::from(since.days) * 86_400 + i64::from(since.secs);
    // The last day of the year 9999 stands for no end.
    Timestamp::from_second(seconds.min(Timestamp::MAX.as_second())).ok()
}

fn has_issued(issuer: &X509, subject: &X509) -> bool {
    issuer.subject_name().try_cmp(subject.issuer_name()).is_ok_and(|order| order.is_eq())
        && issuer.public_key().and_then(|key| subject.verify(&key)).unwrap_or(false)
}

fn has_signed(
    certificate: &X509,
    hash: Algorithm,
    message: &[u8],
    signature: &[u8],
) -> Option<bool> {
    let key = certificate.public_key().ok().filter(|key| key.id() == Id::RSA)?;
    let hash = HASHES.iter().find(|it| it.0 == hash)?.1();
    Verifier::new(hash, &key).ok()?.verify_oneshot(signature, message).ok()
}

impl Certificates {
    pub fn parse(encoded: &[Vec<u8>]) -> Result<Self> {
        let parsed = encoded.iter().map(|der| X509::from_der(der).ok());
        parsed.collect::<Option<_>>().map(Self).context("one of its certificates cannot be read")
    }

    /// The chain from the certificate that signed `message` up to its root, whatever their order.
    pub fn chain_of(
        &self,
        hash: Algorithm,
        message: &[u8],
        signature: &[u8],
    ) -> Result<Vec<Certificate>> {
        let signer =
            self.0.iter().find(|it| has_signed(it, hash, message, signature) == Some(true));
        let mut current = signer.context("none of its certificates made it")?;
        let mut chain = Vec::new();
        while chain.len() < self.0.len() {
            let subject = describe(current.subject_name());
            let dates = timestamp(current.not_before()).zip(timestamp(current.not_after()));
            let (not_before, not_after) =
                dates.with_context(|| format!("the dates of {subject} cannot be read"))?;
            let issuer = [current].into_iter().chain(&self.0).find(|it| has_issued(it, current));
            let issuer = issuer.with_context(|| {
                format!("its chain is broken: none of its certificates issued that of {subject}")
            })?;
            chain.push(Certificate { subject, not_before, not_after });
            if std::ptr::eq(issuer, current) {
                return Ok(chain);
            }
            current = issuer;
        }
        bail!("its chain is a loop, and has no root")
    }
}
