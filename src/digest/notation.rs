//! The ways in which manifests spell digests. A message uses its manifest's, so that it can be searched for.

use super::{Algorithm, Digest};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Notation {
    /// Lower-case hex, unless the algorithm has a form of its own.
    #[default]
    Usual,
    UpperHex,
    ReversedHex,
    Base64,
    Decimal,
}

impl Notation {
    /// That in which `text` spells `digest`.
    pub fn of(digest: Digest, text: &str) -> Self {
        let text = text.trim();
        let mut hex = [0; 128];
        let hex = &mut hex[..2 * digest.as_bytes().len()];
        // Nearly all are settled here, and there may be millions.
        if hex::encode_to_slice(digest.as_bytes(), hex).is_ok() && hex == text.as_bytes()
            || text.starts_with("c4") && digest.algorithm() == Algorithm::C4
        {
            return Self::Usual;
        }
        let all = [Self::UpperHex, Self::Base64, Self::ReversedHex, Self::Decimal];
        all.into_iter().find(|notation| notation.spell(digest) == text).unwrap_or_default()
    }

    pub fn spell(self, digest: Digest) -> String {
        match (self, digest.as_bytes()) {
            (Self::UpperHex, bytes) => hex::encode_upper(bytes),
            (Self::ReversedHex, _) => digest.reversed().to_string(),
            (Self::Base64, _) => digest.to_base64(),
            (Self::Decimal, &[a, b, c, d]) => u32::from_be_bytes([a, b, c, d]).to_string(),
            (Self::Usual | Self::Decimal, _) => digest.to_string(),
        }
    }
}
