//! Encrypted triplets, and the set that names their key.

use openssl::hash::MessageDigest;
use openssl::pkey::PKey;
use openssl::sign::Signer;
use openssl::symm::{Cipher, Crypter, Mode};

use super::coding::*;
use super::header::{CONTEXT_ID, KEY_ID, MIC_ALGORITHM};
use super::{TrackFile, pattern};

#[derive(Clone)]
pub struct Encryption {
    /// It gives the key's identifier, and the key.
    pub number: u32,
    /// How many bytes of each frame are left as they are.
    pub clear: usize,
    pub has_mic: bool,
}

impl Encryption {
    pub fn new(number: u32) -> Self {
        Self { number, clear: 0, has_mic: true }
    }

    pub fn id(&self) -> Vec<u8> {
        umid(self.number | 0x4b << 24)[16..].into()
    }

    pub fn key(&self) -> Vec<u8> {
        pattern(self.number, 16)
    }

    /// Its line of a key file.
    pub fn line(&self) -> String {
        format!("{} {}\n", &uuid(self.number | 0x4b << 24)[9..], hex::encode(self.key()))
    }

    pub fn triplet_key() -> Vec<u8> {
        label("02040107 0d010301 027e0100")
    }

    pub(super) fn context(&self) -> Vec<u8> {
        let mic = if self.has_mic { label("04010107 02090202 01000000") } else { vec![0; 16] };
        let items = vec![(CONTEXT_ID, vec![7; 16]), (KEY_ID, self.id()), (MIC_ALGORITHM, mic)];
        local_set(&label("02530101 0d010401 02020000"), &items)
    }

    /// The value of the triplet for one of a file's frames, with an Interop MIC.
    pub fn triplet(&self, file: &TrackFile, place: usize) -> Vec<u8> {
        let item = |value: &[u8]| [&head(&[], value.len() as u64, 3), value].concat();
        let (frame, iv) = (&file.frames[place], pattern(place as u32, 16));
        let (clear, rest) = frame.split_at(self.clear);
        let padding: Vec<_> = (0..16 - rest.len() as u8 % 16).collect();
        let plain = [b"CHUKCHUKCHUKCHUK", rest, &padding].concat();
        let mut cipher = vec![0; plain.len() + 16];
        let mut crypter =
            Crypter::new(Cipher::aes_128_cbc(), Mode::Encrypt, &self.key(), Some(&iv)).unwrap();
        crypter.pad(false);
        crypter.update(&plain, &mut cipher).unwrap();
        let value = [&iv, &cipher[..16], clear, &cipher[16..plain.len()]].concat();
        let start =
            [vec![7; 16], be64(self.clear as u64), file.element_key(), be64(frame.len() as u64)];
        let mut triplet =
            [start.map(|it| item(&it)).concat(), head(&[], value.len() as u64, 3)].concat();
        let signed_from = triplet.len();
        triplet.extend(value);
        if !self.has_mic {
            return [triplet, item(&[]).repeat(3)].concat();
        }
        triplet.extend(
            [item(&umid(file.number)[16..]), item(&be64(place as u64 + 1)), head(&[], 20, 3)]
                .concat(),
        );
        let salt = hex::decode("00112233445566778899aabbccddeeff").unwrap();
        let mic_key = PKey::hmac(&openssl::sha::sha1(&[self.key(), salt].concat())[..16]).unwrap();
        let mut signer = Signer::new(MessageDigest::sha1(), &mic_key).unwrap();
        triplet.extend(signer.sign_oneshot_to_vec(&triplet[signed_from..]).unwrap());
        triplet
    }
}
