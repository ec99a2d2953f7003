//! Encrypted tracks, as frames that are decrypted when they are read.
//!
//! A track's triplets are found as any elements are. A few are looked at, to choose the key and to see
//! what is usual in the track. Each then becomes a block of a [`Transform`], which gives nothing until
//! the frame's MIC, track file and sequence number have been found right.

mod triplet;

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use anyhow::{Context, Result, anyhow, ensure};
use jiff::Timestamp;
use uuid::Uuid;

use super::elements::Frames;
use super::metadata::CryptoContext;
use super::{Mxf, MxfPackage, Unserved, units};
use crate::format::keys::{Grant, Keyring, Secret};
use crate::format::xml::urn;
use crate::storage::{Content, LONGEST_BLOCK, Transform, transformed};
pub(super) use triplet::Head;

/// How the plaintext's lengths are found in a long track, where reading each takes a seek.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Lengths {
    Read,
    /// Triplets of one size are taken to hold as many bytes. A frame that does not gives an error.
    Even,
    /// Each frame gets zeros in its padding's place, so that its size follows from its triplet's.
    Padded,
}

/// What is known of the plaintext.
#[derive(Clone, Copy)]
pub(super) struct Expected {
    pub lengths: Lengths,
    /// What every frame begins with, if the coding has such a thing.
    pub signature: &'static [u8],
}

/// The key of a track, and what its triplets must say.
#[derive(Clone)]
pub(super) struct Lock {
    context: CryptoContext,
    track_file: Uuid,
    /// They all have the right key.
    grants: Vec<Grant>,
    mic_keys: [Secret; 2],
}

/// The heads of a few triplets, from all over the track, with the triplets' lengths.
fn sample(triplets: &[Content]) -> Vec<(Head, u64)> {
    let count = triplets.len();
    let mut places = vec![0, 1, 2, count / 3, count / 2, count.saturating_sub(2)];
    places.sort_unstable();
    places.dedup();
    let chosen = places.into_iter().filter_map(|at| triplets.get(at));
    chosen.filter_map(|it| Some((Head::read(it).ok()?, it.len()))).collect()
}

impl Lock {
    /// `what` is the track in words.
    pub fn open(
        mxf: &Mxf,
        package: &MxfPackage,
        first: &Head,
        keys: &Keyring,
        what: &str,
        triplets: impl FnOnce() -> Vec<Content>,
    ) -> Result<Self, Unserved> {
        let contexts = &mxf.metadata.contexts;
        let context = contexts.iter().find(|it| it.id == first.context).or(contexts.first());
        let key_id = context.map_or("not stated".into(), |it| urn(it.key_id));
        if keys.is_empty() {
            return Err(Unserved::intact(format!(
                "{what} is encrypted, and no --key-file or --kdm gives its key ({key_id})"
            )));
        }
        let context = *context.with_context(|| format!("{what} is encrypted, and names no key"))?;
        let given = keys.grants(context.key_id);
        let one = given.first();
        let one = one
            .with_context(|| format!("{what} is encrypted, and its key {key_id} was not given"))?;
        // One damaged check block does not make a key wrong.
        let mut heads = vec![first.clone()];
        if !given.iter().any(|grant| first.opens_with(&grant.secret)) {
            heads.extend(sample(&triplets()).into_iter().map(|(head, _)| head));
        }
        let fits = |grant: &&Grant| heads.iter().any(|head| head.opens_with(&grant.secret));
        let mut grants: Vec<_> = given.iter().filter(fits).cloned().collect();
        // The one that lasts longest is the one to tell of.
        grants
            .sort_by_key(|grant| std::cmp::Reverse(grant.dates.map_or(Timestamp::MAX, |it| it.1)));
        let origin = &one.origin;
        let best = grants.first().with_context(|| {
            format!("{what} is encrypted, and {origin} has the wrong key for {key_id}: the check value does not match")
        })?;
        let now = Timestamp::now();
        if let Some(refusal) = best.refusal(now).filter(|_| best.has_expired(now)) {
            return Err(anyhow!("{what} is encrypted, and {refusal}").into());
        }
        let mic_keys = triplet::mic_keys(&best.secret);
        Ok(Self { context, track_file: package.umid.uuid(), grants, mic_keys })
    }

    /// Why nothing may be decrypted now.
    pub fn refusal(&self) -> Option<String> {
        let now = Timestamp::now();
        self.grants
            .iter()
            .map(|grant| grant.refusal(now))
            .collect::<Option<Vec<_>>>()?
            .into_iter()
            .next()
    }

    pub fn has_mics(&self) -> bool {
        self.context.has_mic
    }

    /// The plaintext of triplets, each of which has its sequence number.
    pub fn decrypt(&self, triplets: Vec<(u64, Content)>, expected: Expected) -> Frames {
        let (sequences, triplets): (Vec<_>, Vec<_>) = triplets.into_iter().unzip();
        let sample = sample(&triplets);
        let is_long = units::is_long(triplets.len(), triplets.iter().map(Content::len).sum());
        let lengths = if is_long { expected.lengths } else { Lengths::Read };
        let (mut frames, mut blocks) = (Frames::default(), Vec::new());
        let lost = Content::absent(LONGEST_BLOCK, "in an encrypted frame that is damaged");
        let last = triplets.len().saturating_sub(1);
        for (nth, triplet) in triplets.into_iter().enumerate() {
            let assumed = assumed_len(&sample, triplet.len(), lengths).filter(|_| nth != last);
            let found = assumed.map_or_else(|| Head::read(&triplet).map(|head| head.len), Ok);
            blocks.push(match found {
                Ok(len) => (triplet, len),
                Err(cause) => {
                    let usual = assumed_len(&sample, triplet.len(), Lengths::Even);
                    frames.first_lost = frames.first_lost.or(usual.is_none().then_some(nth));
                    let len = usual.unwrap_or(triplet.len());
                    if triplet.has_gaps() {
                        (triplet, len)
                    } else {
                        let text = || format!("encrypted frame {nth} is damaged: {cause:#}");
                        frames.damage.get_or_insert_with(text);
                        (lost.clone(), len)
                    }
                }
            });
        }
        let clear = |(head, _): &(Head, u64)| head.clear;
        let is_usual = |&it: &u64| {
            let count = sample.iter().filter(|other| clear(other) == it).count();
            count >= 2 && count + 1 >= sample.len()
        };
        let decryption = Decryption {
            lock: self.clone(),
            expected: Expected { lengths, ..expected },
            sequences,
            usual_clear: sample.iter().map(clear).find(is_usual),
            mic_key: AtomicUsize::new(0),
        };
        Frames { all: transformed(blocks, Arc::new(decryption)), ..frames }
    }
}

/// The length of what a triplet of some size holds, if all those of the sample lead to the same.
fn assumed_len(sample: &[(Head, u64)], size: u64, lengths: Lengths) -> Option<u64> {
    let mut answers = sample.iter().map(|(head, own_size)| match lengths {
        Lengths::Read => None,
        Lengths::Even => (*own_size == size).then_some(head.len),
        Lengths::Padded => size.checked_sub(own_size - head.padded_len()),
    });
    let first = answers.next()?;
    first.filter(|_| answers.all(|it| it == first))
}

struct Decryption {
    lock: Lock,
    expected: Expected,
    sequences: Vec<u64>,
    /// How many bytes the track's frames leave clear, if they agree.
    usual_clear: Option<u64>,
    /// Which of the two keys last gave the right MIC.
    mic_key: AtomicUsize,
}

impl Decryption {
    fn check_seal(&self, head: &Head, triplet: &[u8], sequence: u64) -> Result<()> {
        let Some(seal) = head.seal(triplet)? else {
            ensure!(!self.lock.has_mics(), "it has no MIC, though its file says that it has");
            return Ok(());
        };
        let likely = self.mic_key.load(Ordering::Relaxed);
        let right =
            [likely, 1 - likely].into_iter().find(|&it| seal.is_made_with(&self.lock.mic_keys[it]));
        self.mic_key.store(right.context("its MIC is wrong")?, Ordering::Relaxed);
        ensure!(
            seal.track_file == self.lock.track_file,
            "it is of the track file {}",
            urn(seal.track_file)
        );
        ensure!(
            seal.sequence == sequence,
            "its sequence number is {}, not {sequence}",
            seal.sequence
        );
        Ok(())
    }

    fn frame(&self, nth: usize, triplet: &[u8], len: usize) -> Result<Vec<u8>> {
        let head = Head::parse(triplet, triplet.len() as u64)?;
        self.check_seal(&head, triplet, self.sequences[nth])?;
        let mut plain = head.plaintext(triplet, &self.lock.grants[0].secret)?;
        // No MIC covers the count of clear bytes, and a wrong one would spoil the frame's start.
        let signature = self.expected.signature;
        let is_vouched = !signature.is_empty() && plain.starts_with(signature);
        let is_usual = self.usual_clear.is_none_or(|it| it == head.clear);
        ensure!(is_usual || is_vouched, "its plaintext offset is not that of the others");
        if self.expected.lengths == Lengths::Padded && len as u64 == head.padded_len() {
            plain.resize(len, 0);
        }
        Ok(plain)
    }
}

impl Transform for Decryption {
    fn name(&self) -> &'static str {
        "decrypted"
    }

    fn apply(&self, nth: usize, source: &[u8], len: usize) -> Result<Vec<u8>, String> {
        let refusal = |cause| format!("encrypted frame {nth} is damaged or altered: {cause:#}");
        self.frame(nth, source, len).map_err(refusal)
    }

    fn can_lapse(&self) -> bool {
        self.lock.grants[0].dates.is_some()
    }

    fn permit(&self) -> Result<(), String> {
        self.lock.refusal().map_or(Ok(()), Err)
    }
}
