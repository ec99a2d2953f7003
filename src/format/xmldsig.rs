//! XML signatures of the one form that cinema uses: enveloped, and over the whole document.
//!
//! Three things are checked: that the document still has the digest that was signed, that a
//! certificate in it made the signature, and that its certificates link up to a root. Nothing is
//! fetched and no root is trusted, so this shows that a file is as it was signed, not who signed it.

mod canonical;
mod certificates;
mod document;

use anyhow::{Context, Result, anyhow, ensure};
use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;

use crate::digest::Algorithm;
use crate::format::xml;
use canonical::Method;
pub(crate) use certificates::Certificate;
use certificates::Certificates;
use document::{Document, Element};

const NAMESPACE: &str = "http://www.w3.org/2000/09/xmldsig#";
const ENVELOPED: &str = "http://www.w3.org/2000/09/xmldsig#enveloped-signature";
/// The document is held in memory. A feature's packing list, with 5,000 subtitle images, has 2 MB.
pub(crate) const LARGEST: u64 = 64 << 20;

pub(crate) enum Signature {
    Unsigned,
    /// With its chain, the signer first.
    Valid(Vec<Certificate>),
    Invalid(String),
    Uncheckable(String),
}

impl Signature {
    pub fn of(bytes: &[u8]) -> Self {
        let text = match xml::decode_text(bytes) {
            Ok(text) if !text.contains("Signature") => return Self::Unsigned,
            Ok(text) => text,
            Err(cause) => return Self::Uncheckable(format!("{cause:#}")),
        };
        let examined = Document::parse(&text).and_then(|document| {
            let Some(form) = Form::of(&document)? else { return Ok(Self::Unsigned) };
            Ok(form.check().unwrap_or_else(|cause| Self::Invalid(format!("{cause:#}"))))
        });
        examined.unwrap_or_else(|cause| Self::Uncheckable(format!("{cause:#}")))
    }

    pub fn signer(&self) -> Option<String> {
        let Self::Valid(chain) = self else { return None };
        chain.first().map(|signer| signer.subject.clone())
    }

    pub fn name(&self) -> &'static str {
        match self {
            Self::Unsigned => "unsigned",
            Self::Valid(_) => "valid",
            Self::Invalid(_) => "invalid",
            Self::Uncheckable(_) => "uncheckable",
        }
    }
}

/// A signature that is of the form that can be checked.
struct Form<'a> {
    document: &'a Document,
    signature: &'a Element,
    info: &'a Element,
    reference: &'a Element,
    /// How the document and the `SignedInfo` are made into bytes, and then hashed.
    of_document: (Method, Algorithm),
    of_info: (Method, Algorithm),
}

fn children<'a>(parent: &'a Element, name: &'a str) -> impl Iterator<Item = &'a Element> {
    parent.elements().filter(move |it| it.namespace == NAMESPACE && it.local_name() == name)
}

fn only<'a>(parent: &'a Element, name: &'a str) -> Result<&'a Element> {
    let mut all = children(parent, name);
    all.next()
        .filter(|_| all.next().is_none())
        .with_context(|| format!("it has not just one {name}"))
}

fn algorithm(element: &Element) -> &str {
    element.attribute("Algorithm").unwrap_or_default()
}

/// The hash that a `DigestMethod` or, with the prefix `rsa-`, a `SignatureMethod` names.
fn hash(method: &Element, prefix: &str) -> Result<Algorithm> {
    let uri = algorithm(method);
    let name = uri
        .strip_prefix("http://www.w3.org/")
        .and_then(|it| it.split_once('#')?.1.strip_prefix(prefix));
    let known = certificates::HASHES.iter().map(|it| it.0).find(|it| Some(it.name()) == name);
    known.with_context(|| format!("its algorithm \"{uri}\" is not supported"))
}

fn decode(element: &Element) -> Result<Vec<u8>> {
    let text: String = element.text().split_ascii_whitespace().collect();
    let decoded = STANDARD_NO_PAD.decode(text.trim_end_matches('='));
    decoded.map_err(|_| anyhow!("its {} is not base64", element.local_name()))
}

impl<'a> Form<'a> {
    /// `None` if there is no signature. The error is why one cannot be checked.
    fn of(document: &'a Document) -> Result<Option<Self>> {
        let root = &document.root;
        let mut all = root.descendants();
        all.retain(|it| it.local_name() == "Signature" && it.namespace == NAMESPACE);
        // One whose namespace was damaged must not pass for none.
        let is_named = root.elements().any(|it| it.local_name() == "Signature");
        if all.is_empty() && !is_named {
            return Ok(None);
        }
        ensure!(all.len() <= 1, "the document has several signatures");
        let signature =
            only(root, "Signature").context("it is no XML signature of the root element")?;
        let info = only(signature, "SignedInfo")?;
        let reference = only(info, "Reference")?;
        ensure!(
            reference.attribute("URI") == Some(""),
            "it refers to something other than the whole document"
        );
        let transforms: Vec<_> = only(reference, "Transforms")?.elements().collect();
        let method = match transforms[..] {
            [first] if algorithm(first) == ENVELOPED => Method::default(),
            [first, second] if algorithm(first) == ENVELOPED => Method::named(second)?,
            _ => return Err(anyhow!("its transforms are not those of an enveloped signature")),
        };
        // A reference to the whole document leaves comments out, whatever the method.
        let of_document = (method.without_comments(), hash(only(reference, "DigestMethod")?, "")?);
        let method = Method::named(only(info, "CanonicalizationMethod")?)?;
        let of_info = (method, hash(only(info, "SignatureMethod")?, "rsa-")?);
        Ok(Some(Self { document, signature, info, reference, of_document, of_info }))
    }

    /// The error is why it is invalid.
    fn check(&self) -> Result<Signature> {
        let (method, algorithm) = &self.of_document;
        let found = algorithm.hash(method.document(self.document, self.signature).as_bytes());
        let signed = decode(only(self.reference, "DigestValue")?)?;
        ensure!(found.as_bytes() == signed, "the document was changed after it was signed");

        let data = children(self.signature, "KeyInfo").flat_map(|it| children(it, "X509Data"));
        let encoded = data.flat_map(|it| children(it, "X509Certificate")).map(decode);
        let encoded = encoded.collect::<Result<Vec<_>>>()?;
        if !(1..=certificates::MOST).contains(&encoded.len()) {
            let text = format!("it has no certificate, or more than {}", certificates::MOST);
            return Ok(Signature::Uncheckable(text));
        }
        let (method, algorithm) = &self.of_info;
        let message = method.element(&[&self.document.root, self.signature], self.info);
        let value = decode(only(self.signature, "SignatureValue")?)?;
        let chain =
            Certificates::parse(&encoded)?.chain_of(*algorithm, message.as_bytes(), &value)?;
        Ok(Signature::Valid(chain))
    }
}
