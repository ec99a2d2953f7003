//! Gives `object_store` the digests that reelfs has already, so that no second library of them is linked.

use hmac::{Hmac, KeyInit, Mac};
use object_store::client::{
    CryptoProvider, DigestAlgorithm, DigestContext, HmacContext, Signer, SigningAlgorithm,
};
use object_store::{Error, Result};
use sha2::{Digest, Sha256};

#[derive(Debug)]
pub(super) struct Crypto;

/// A state, and room for its result.
struct Context<S>(S, [u8; 32]);

fn unsupported() -> Error {
    Error::NotSupported { source: "S3 is signed with SHA-256 alone".into() }
}

impl CryptoProvider for Crypto {
    fn digest(&self, algorithm: DigestAlgorithm) -> Result<Box<dyn DigestContext>> {
        (algorithm == DigestAlgorithm::Sha256).then_some(()).ok_or_else(unsupported)?;
        Ok(Box::new(Context(Sha256::new(), [0; 32])))
    }

    fn hmac(&self, algorithm: DigestAlgorithm, secret: &[u8]) -> Result<Box<dyn HmacContext>> {
        let state = Hmac::<Sha256>::new_from_slice(secret).ok();
        let state =
            state.filter(|_| algorithm == DigestAlgorithm::Sha256).ok_or_else(unsupported)?;
        Ok(Box::new(Context(state, [0; 32])))
    }

    fn sign(&self, _: SigningAlgorithm, _: &[u8]) -> Result<Box<dyn Signer>> {
        Err(unsupported())
    }
}

impl DigestContext for Context<Sha256> {
    fn update(&mut self, data: &[u8]) {
        Digest::update(&mut self.0, data);
    }

    fn finish(&mut self) -> Result<&[u8]> {
        self.1 = self.0.clone().finalize().0;
        Ok(&self.1)
    }
}

impl HmacContext for Context<Hmac<Sha256>> {
    fn update(&mut self, data: &[u8]) {
        Mac::update(&mut self.0, data);
    }

    fn finish(&mut self) -> Result<&[u8]> {
        self.1 = self.0.clone().finalize().into_bytes().0;
        Ok(&self.1)
    }
}
