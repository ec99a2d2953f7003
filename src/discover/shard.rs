//! Splits the files of a tree into shares, for several machines to check.
//!
//! Every host must come to the same split by itself, wherever it has the sources. So only what the
//! manifests say counts: the listed files, in order of size and checksum, each go to the share that has
//! the fewest bytes so far. A file that one host lacks, or sees beside them, moves no other.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};
use std::fmt;
use std::str::FromStr;

use xxhash_rust::xxh3::{Xxh3Default, xxh3_64};

use crate::tree::{Claim, Expect, Mark, NodeId, Nodes};

const MOST: u32 = 100_000;
/// What opening a file costs, in bytes. It spreads the files that are tiny, or of no stated size.
const OPENING: u64 = 4096;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Shard {
    /// From 0.
    nth: u32,
    count: u32,
}

impl FromStr for Shard {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let numbers =
            text.split_once('/').and_then(|(k, n)| Some((k.parse::<u32>().ok()?, n.parse().ok()?)));
        let numbers = numbers.filter(|&(k, n)| (1..=n).contains(&k) && n <= MOST);
        let (k, count) =
            numbers.ok_or(format!("expected K/N, with K from 1 to N, and N at most {MOST}"))?;
        Ok(Self { nth: k - 1, count })
    }
}

impl fmt::Display for Shard {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.nth + 1, self.count)
    }
}

/// A listed file's size, and a number made from its checksums and name.
fn identity(nodes: &Nodes, file: NodeId) -> Option<(Reverse<u64>, u64)> {
    let claims = nodes.claims(file);
    let digest = claims.iter().filter_map(Claim::checksum).map(|it| it.digest.to_string()).min()?;
    let stated = claims
        .iter()
        .filter_map(|it| if let Expect::Size(size) = it.expect { Some(size) } else { None });
    // A lost file's name may be its whole path.
    let name = nodes.name(file).rsplit(|&byte| byte == b'/').next().unwrap_or_default();
    let size = stated.max().or(nodes.content(file).map(|it| it.len()))?;
    Some((Reverse(size), xxh3_64(&[digest.as_bytes(), name].concat())))
}

impl Shard {
    /// Leaves out the files of the other shares. Gives a number that differs wherever the split does.
    pub(super) fn apply(self, nodes: &mut Nodes, root: NodeId) -> u32 {
        let (mut listed, mut shares) = (BTreeMap::<_, Vec<_>>::new(), Vec::new());
        for file in nodes
            .subtree(root)
            .into_iter()
            .filter(|&it| nodes.content(it).is_some() && !nodes.is(it, Mark::LeftOut))
        {
            match identity(nodes, file) {
                // Twins could be told apart only by their places, so they stay together.
                Some(identity) => listed.entry(identity).or_default().push(file),
                None => {
                    shares.push((file, (xxh3_64(nodes.name(file)) % u64::from(self.count)) as u32))
                }
            }
        }
        let mut loads: BinaryHeap<_> = (0..self.count).map(|nth| Reverse((0_u64, nth))).collect();
        let mut mark = Xxh3Default::new();
        for ((Reverse(size), number), files) in listed {
            let Some(mut lightest) = loads.peek_mut() else { break };
            let Reverse((load, nth)) = &mut *lightest;
            *load = load
                .saturating_add(size.saturating_add(OPENING).saturating_mul(files.len() as u64));
            mark.update([number, (*nth).into()].map(u64::to_le_bytes).as_flattened());
            shares.extend(files.into_iter().map(|file| (file, *nth)));
        }
        shares
            .into_iter()
            .filter(|it| it.1 != self.nth)
            .for_each(|(file, _)| nodes.mark(file, Mark::LeftOut));
        // What lies between the files is the first share's.
        nodes.inspections.retain(|_| self.nth == 0);
        mark.digest() as u32
    }
}
