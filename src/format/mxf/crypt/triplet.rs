//! The encrypted triplet (ST 429-6), which takes an element's place: its items, cipher and MIC.

use std::ops::Range;

use anyhow::{Context, Result, ensure};
use hmac::{Hmac, KeyInit, Mac};
use openssl::cipher::Cipher;
use openssl::cipher_ctx::CipherCtx;
use sha1::{Digest, Sha1};
use uuid::Uuid;

use crate::format::keys::Secret;
use crate::format::mxf::klv::{Key, big_endian};
use crate::storage::Content;

const BLOCK: usize = 16;
const CHECK_VALUE: &[u8; BLOCK] = b"CHUKCHUKCHUKCHUK";
/// Five lengths in their longest form, four items, the IV and the check block.
const LONGEST_HEAD: usize = 5 * 9 + 48 + 2 * BLOCK;

/// The items before the ciphertext. The MIC does not cover them.
#[derive(Clone)]
pub(in crate::format::mxf) struct Head {
    pub context: Uuid,
    /// How many bytes at the start of the plaintext are stored as they are.
    pub clear: u64,
    /// The key and the length of the element that it stands for.
    pub key: Key,
    pub len: u64,
    /// Where the encrypted value is: the IV, the check block, the clear bytes and the ciphertext.
    value: Range<usize>,
    iv: [u8; BLOCK],
    check: [u8; BLOCK],
}

/// The items after it.
pub(super) struct Seal<'a> {
    pub track_file: Uuid,
    pub sequence: u64,
    signed: &'a [u8],
    mic: &'a [u8],
}

struct Items<'a> {
    bytes: &'a [u8],
    at: usize,
}

impl<'a> Items<'a> {
    fn take(&mut self, len: usize) -> Option<&'a [u8]> {
        let taken = self.bytes.get(self.at..self.at.checked_add(len)?)?;
        self.at += len;
        Some(taken)
    }

    fn len(&mut self) -> Option<usize> {
        match usize::from(self.take(1)?[0]) {
            short @ ..=0x7f => Some(short),
            long @ 0x81..=0x88 => usize::try_from(big_endian(self.take(long - 0x80)?)).ok(),
            _ => None,
        }
    }

    fn item(&mut self) -> Option<&'a [u8]> {
        self.len().and_then(|len| self.take(len))
    }

    fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.item()?.try_into().ok()
    }
}

impl Head {
    pub fn read(triplet: &Content) -> Result<Self> {
        Self::parse(&triplet.bytes(0, LONGEST_HEAD)?, triplet.len())
    }

    /// `start` is the first bytes of a triplet's value, which has `whole` bytes.
    pub(super) fn parse(start: &[u8], whole: u64) -> Result<Self> {
        let mut items = Items { bytes: start, at: 0 };
        let mut read = || {
            let context = Uuid::from_bytes(items.array()?);
            let clear = u64::from_be_bytes(items.array()?);
            let (key, len) = (Key(items.array()?), u64::from_be_bytes(items.array()?));
            let value = items.len().and_then(|len| Some(items.at..items.at.checked_add(len)?))?;
            let (iv, check) =
                (items.take(BLOCK)?.try_into().ok()?, items.take(BLOCK)?.try_into().ok()?);
            Some(Self { context, clear, key, len, value, iv, check })
        };
        let head = read().context("its items cannot be told apart")?;
        let fits = head.value.end as u64 <= whole
            && head.clear <= head.len
            && head.len <= whole
            && head.value.len() as u64 == 2 * BLOCK as u64 + head.padded_len();
        ensure!(fits, "its lengths do not agree");
        Ok(head)
    }

    /// The plaintext's length with its padding, which has from 1 to 16 bytes.
    pub(super) fn padded_len(&self) -> u64 {
        self.clear + (self.len - self.clear + 1).next_multiple_of(BLOCK as u64)
    }

    /// `None` if it has no MIC.
    pub(super) fn seal<'a>(&self, triplet: &'a [u8]) -> Result<Option<Seal<'a>>> {
        let mut items = Items { bytes: triplet, at: self.value.end };
        let (track_file, sequence, mic) = match (items.item(), items.item(), items.item()) {
            (None | Some([]), None | Some([]), None | Some([])) => return Ok(None),
            (Some(id), Some(sequence), Some(mic)) if (sequence.len(), mic.len()) == (8, 20) => {
                (Uuid::from_slice(id)?, big_endian(sequence), mic)
            }
            _ => anyhow::bail!("its MIC cannot be found"),
        };
        let signed = &triplet[self.value.start..items.at - mic.len()];
        Ok(Some(Seal { track_file, sequence, signed, mic }))
    }

    /// Whether this is the key that it was encrypted with.
    pub(super) fn opens_with(&self, secret: &Secret) -> bool {
        let mut plain = Vec::new();
        decrypt(secret, &self.iv, &self.check, &mut plain).is_ok() && plain == CHECK_VALUE
    }

    pub(super) fn plaintext(&self, triplet: &[u8], secret: &Secret) -> Result<Vec<u8>> {
        ensure!(self.opens_with(secret), "its check value is wrong");
        let (clear, cipher) =
            triplet[self.value.clone()][2 * BLOCK..].split_at(self.clear as usize);
        let mut plain = Vec::with_capacity(self.value.len());
        plain.extend_from_slice(clear);
        decrypt(secret, &self.check, cipher, &mut plain)?;
        // Only the padding bears out the stated length. It counts from zero, or is as in PKCS #7.
        let padding = &plain[self.len as usize..];
        let is_padding = padding.iter().copied().eq(0..padding.len() as u8)
            || padding.iter().all(|&byte| usize::from(byte) == padding.len());
        ensure!(is_padding, "it does not end where its stated length says");
        plain.truncate(self.len as usize);
        Ok(plain)
    }
}

/// Appends whole blocks of AES-128 in CBC mode, decrypted.
fn decrypt(secret: &Secret, iv: &[u8], cipher: &[u8], plain: &mut Vec<u8>) -> Result<()> {
    let mut context = CipherCtx::new()?;
    context.decrypt_init(Some(Cipher::aes_128_cbc()), Some(secret), Some(iv))?;
    context.set_padding(false);
    context.cipher_update_vec(cipher, plain)?;
    Ok(())
}

impl Seal<'_> {
    pub fn is_made_with(&self, mic_key: &Secret) -> bool {
        let mac = Hmac::<Sha1>::new_from_slice(mic_key).expect("HMAC takes a key of any length");
        mac.chain_update(self.signed).verify_slice(self.mic).is_ok()
    }
}

/// The keys for the MIC that SMPTE and Interop derive from a content key.
pub(super) fn mic_keys(secret: &Secret) -> [Secret; 2] {
    let first_16 = |bytes: &[u8]| std::array::from_fn(|at| bytes[at]);
    let salt: Secret = std::array::from_fn(|at| 0x11 * at as u8);
    let interop = Sha1::new().chain_update(secret).chain_update(salt).finalize();
    // The second output of the generator of FIPS 186-2, whose state is a number of 160 bits.
    let mut state = [0; 20];
    state[..16].copy_from_slice(secret);
    let (output, mut carry) = (bare_sha1(&state), 1);
    for (byte, added) in state.iter_mut().zip(output).rev() {
        carry += u16::from(*byte) + u16::from(added);
        (*byte, carry) = (carry as u8, carry >> 8);
    }
    [first_16(&bare_sha1(&state)), first_16(&interop)]
}

/// One round of SHA-1 over a number and zeros, with no length at the end.
fn bare_sha1(number: &[u8; 20]) -> [u8; 20] {
    let mut state = [0x6745_2301, 0xefcd_ab89, 0x98ba_dcfe, 0x1032_5476, 0xc3d2_e1f0];
    let block = std::array::from_fn(|at| number.get(at).copied().unwrap_or(0));
    sha1::block_api::compress(&mut state, &[block]);
    std::array::from_fn(|at| state[at / 4].to_be_bytes()[at % 4])
}

#[cfg(test)]
mod tests {
    #[test]
    fn mic_keys_are_those_of_asdcplib() {
        let keys = super::mic_keys(&std::array::from_fn(|at| 0x11 * at as u8)).map(hex::encode);
        assert_eq!(keys, ["f0dab9984a88d8502f793fad1ae959b8", "4841e809a5371006f610f3679f140f4e"]);
    }
}
