//! Entry points for the fuzz targets. Not part of the API.
//!
//! An input is a folder: each file is a line `@@file PATH` and then its bytes. It is opened in
//! memory, in each view that its format has, and then described, read and checked.

use crate::digest::Algorithm;
use crate::discover::{self, Options, View};
use crate::format::keys::Keyring;
use crate::storage::Content;
use crate::tree::{Body, Meta, NodeId, Nodes, Tree};
use crate::verify::{Check, Verdict, hash_file};

const SEPARATOR: &[u8] = b"\n@@file ";
/// A few bytes can describe hours of silence or millions of frames, and reading them finds nothing.
const LONGEST_READ: u64 = 1 << 20;
const MOST_READ: usize = 200;

/// AXF objects and media.
pub fn axf(input: &[u8]) {
    examine(input, &[View::Files, View::Versions, View::Metadata]);
}

/// Asset maps, packing lists and playlists.
pub fn dcp(input: &[u8]) {
    examine(input, &[View::Files, View::Versions, View::Essence, View::Movies]);
}

/// Histories, manifests, bags and checksum lists.
pub fn mhl(input: &[u8]) {
    examine(input, &[View::Files]);
}

/// Signed documents: the input is one, with no folder around it.
pub fn signature(input: &[u8]) {
    crate::format::xmldsig::Signature::of(input);
}

/// Bundles.
pub fn as02(input: &[u8]) {
    examine(input, &[View::Files, View::Versions]);
}

/// Key files and KDMs: the input is one, with no folder around it.
pub fn keys(input: &[u8]) {
    crate::format::keys::read_every_way(input);
}

/// Track files and version files. A file named `keys` is a key file.
pub fn mxf(input: &[u8]) {
    examine(input, &[View::Essence, View::Movies]);
    for (_, bytes) in files(input) {
        let _ = hash_file(&Content::memory(bytes), Algorithm::MxfDigest, 1, &|_| true);
    }
}

fn files(input: &[u8]) -> impl Iterator<Item = (&[u8], &[u8])> {
    memchr::memmem::find_iter(input, SEPARATOR).filter_map(|start| {
        let rest = &input[start + SEPARATOR.len()..];
        let (path, rest) = rest.split_at(memchr::memchr(b'\n', rest)?);
        let bytes = &rest[1..];
        Some((path, &bytes[..memchr::memmem::find(bytes, SEPARATOR).unwrap_or(bytes.len())]))
    })
}

fn open(input: &[u8], view: View) -> Option<Tree> {
    let mut nodes = Nodes::default();
    let top = nodes.create(Body::folder(), Meta::default());
    let source = nodes.folder(top, b"source");
    nodes.set_boundary(source, None);
    for (path, bytes) in files(input).filter(|(path, _)| path.len() < 256) {
        let file = nodes.create(Body::File(Content::memory(bytes)), Meta::default());
        nodes.attach_at(source, path, file);
    }
    let (recursive, check_containers, audit_bundles) = (true, true, true);
    let mut keys = Keyring::default();
    for (_, list) in files(input).filter(|(path, _)| *path == b"keys") {
        let _ = keys.add_list(&Content::memory(list), "keys");
    }
    let options = Options {
        keys: keys.into(),
        view,
        recursive,
        check_containers,
        audit_bundles,
        ..Options::default()
    };
    discover::open_nodes(nodes, top, &options).ok()
}

fn examine(input: &[u8], views: &[View]) {
    for tree in views.iter().filter_map(|&view| open(input, view)) {
        for &node in tree.walk(tree.root()).iter().take(MOST_READ) {
            tree.facts(node);
            tree.unlisted_fact(node, "ascmhl.history");
            verdict(&tree, node);
        }
    }
}

fn verdict(tree: &Tree, node: NodeId) -> Verdict {
    match tree.content(node).is_some_and(|content| content.len() <= LONGEST_READ) {
        true => Check::run_to_end(tree, node, &[], drop).verdict,
        false => Verdict::before_reading(tree, node, &tree.claims(node)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::State;

    #[test]
    fn input_reaches_the_parsers_and_the_checks() {
        let input = b"\n@@file card/a\nabc\n@@file card/a.mhl\n<hashlist version='1.1'><hash>\
                      <file>a</file><md5>900150983cd24fb0d6963f7d28e17f72</md5></hash></hashlist>";
        let tree = open(input, View::Files).unwrap();
        let (file, _) = tree.files(tree.root()).next().unwrap();
        assert_eq!(verdict(&tree, file).state, State::Verified);
    }
}
