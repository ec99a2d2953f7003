//! Checksums of files as they are stored, which must not keep the packages among them from opening.
//!
//! A claim seals its file, so these are held back. Their paths are looked up at once, while the tree
//! is still as it is stored, and they are put on the files when all is opened. A file that has by
//! then been joined or unpacked comes back hidden, so that it is still checked.

use std::collections::HashMap;
use std::sync::Arc;

use crate::digest::{Algorithm, Digest, Notation};
use crate::tree::{
    Body, Checksum, Claim, Expect, Fact, Ledger, Mark, NodeId, Nodes, Resolver, Spelling,
};

/// One line of a list.
pub(crate) struct Listed {
    pub origin: Arc<str>,
    pub path: Spelling,
    /// Or why there is none that can be used.
    pub digest: Result<(Digest, Notation), String>,
}

#[derive(Default)]
pub(crate) struct Cover {
    sums: Sums,
    held: Vec<Held>,
}

struct Held {
    file: NodeId,
    /// The folder that it was stored in, and that of its list.
    homes: [NodeId; 2],
    item: u32,
}

/// The checksums, compactly enough for millions.
#[derive(Default)]
struct Sums {
    items: Vec<Item>,
    /// The digests, or the texts that say why there is none.
    bytes: Vec<u8>,
}

struct Item {
    origin: Arc<str>,
    /// `None` if it is unusable.
    algorithm: Option<(Algorithm, Notation)>,
    /// Where its bytes end.
    end: usize,
}

impl Ledger for Sums {
    fn claims(&self, item: u32) -> Vec<Claim> {
        let Item { origin, algorithm, end } = &self.items[item as usize];
        let start = item.checked_sub(1).map_or(0, |before| self.items[before as usize].end);
        let bytes = &self.bytes[start..*end];
        let checksum = algorithm.and_then(|(algorithm, notation)| {
            Some(Checksum { notation, ..Checksum::whole(Digest::new(algorithm, bytes)?) })
        });
        let unusable = || Expect::Unusable(String::from_utf8_lossy(bytes).into());
        vec![checksum.map_or_else(unusable, Expect::Checksum).by(origin)]
    }

    fn facts(&self, _item: u32) -> Vec<Fact> {
        Vec::new()
    }
}

impl Cover {
    /// Takes in lines whose paths start at `base`. Gives each one's node, hidden if its file is gone.
    pub fn add(&mut self, nodes: &mut Nodes, base: NodeId, lines: &[Listed]) -> Vec<NodeId> {
        let mut resolver = Resolver::new(nodes, base, lines.iter().map(|line| line.path.clone()));
        let place = nodes.location(base);
        let mut hold = |line: &Listed| {
            let item = self.sums.items.len() as u32;
            let value = line.digest.as_ref().map_or_else(String::as_bytes, |it| it.0.as_bytes());
            self.sums.bytes.extend(value);
            let algorithm = line.digest.as_ref().ok().map(|it| (it.0.algorithm(), it.1));
            self.sums.items.push(Item {
                origin: line.origin.clone(),
                algorithm,
                end: self.sums.bytes.len(),
            });

            let found = resolver.find(nodes, &line.path);
            let target = found.and_then(|link| nodes.follow_to_file(link));
            let file = found.filter(|&it| nodes.content(it).is_some()).unwrap_or_else(|| {
                nodes.gone(base, &line.path.path(), 0, &format!("not found in {place}"))
            });
            for file in [file].into_iter().chain(target) {
                self.held.push(Held {
                    file,
                    homes: [nodes.parent(file).unwrap_or(base), base],
                    item,
                });
            }
            file
        };
        let files = lines.iter().map(&mut hold).collect();
        resolver.report(nodes, &place);
        files
    }

    /// Puts the checksums on the files. What is not below `top` is no longer in the tree.
    pub fn apply(self, nodes: &mut Nodes, top: NodeId) {
        let ledger = nodes.add_ledger(Arc::new(self.sums));
        let is_there = |nodes: &Nodes, node| nodes.ancestry(node).any(|it| it == top);
        // One source that is a folder becomes the root, and nothing may be put beside it.
        let root = match nodes.list(top)[..] {
            [only] if nodes.is_folder(only) => only,
            _ => top,
        };
        let mut stand_ins = HashMap::new();
        for Held { file, homes, item } in self.held {
            let file = match nodes.content(file).filter(|_| !is_there(nodes, file)).cloned() {
                None => file,
                Some(content) => *stand_ins.entry(file).or_insert_with(|| {
                    let home = homes.into_iter().find(|&it| is_there(nodes, it)).unwrap_or(root);
                    let name = match home == homes[0] {
                        true => nodes.name(file).to_vec(),
                        false => [nodes.name(homes[0]), nodes.name(file)].join(&b'/'),
                    };
                    let stand_in = nodes.create(Body::File(content), nodes.meta(file));
                    nodes.attach_hidden(home, &name, stand_in);
                    nodes.mark(stand_in, Mark::Stored);
                    stand_in
                }),
            };
            nodes.note(file, ledger, item);
        }
    }
}
