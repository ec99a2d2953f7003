//! Opens a bag, and finds whether it is complete (§3). Whether it is valid is for the checks to say.

use std::collections::HashSet;
use std::sync::Arc;

use encoding_rs::Encoding;

use super::DECLARATION;
use super::tag_files::{Tags, first_word, path};
use crate::digest::{Algorithm, Digest, Notation};
use crate::format::opening::{Listed, Site};
use crate::format::text;
use crate::tree::{Body, Fact, Mark, NodeId, Nodes, Package, Resolver};

const PAYLOAD: &str = "data";
const INFO: &str = "bag-info.txt";
/// The manifests that show a folder to be a bag that has lost its declaration.
const USUAL: [&str; 4] =
    ["manifest-md5.txt", "manifest-sha1.txt", "manifest-sha256.txt", "manifest-sha512.txt"];
/// The tags that are given as attributes, and by `info`.
const SHOWN: [(&str, &str, &str); 4] = [
    ("External-Identifier", "bagit.identifier", "identifier"),
    ("External-Description", "bagit.description", "description"),
    ("Source-Organization", "bagit.source", "source"),
    ("Bagging-Date", "bagit.date", "created"),
];

struct Bag<'a, 'b> {
    site: &'a mut Site<'b>,
    root: NodeId,
    place: String,
    encoding: Option<&'static Encoding>,
    /// It is of version 1.0 or later.
    is_standard: bool,
}

fn is_bag(nodes: &Nodes, folder: NodeId) -> bool {
    let has = |name: &str| nodes.child(folder, name.as_bytes()).is_some();
    (has(DECLARATION) || has(PAYLOAD) && (has(INFO) || USUAL.into_iter().any(has)))
        && !nodes.is(folder, Mark::Ignored)
}

pub(super) fn open(site: &mut Site<'_>, root: NodeId) {
    if !is_bag(site.nodes, root) {
        return;
    }
    let place = site.nodes.location(root);
    let mut bag = Bag { site, root, place, encoding: None, is_standard: false };
    let version = bag.read_declaration();
    let info = Tags::parse(&bag.read(INFO).unwrap_or_default());
    let payload = bag.payload();
    bag.hold_to_oxum(&info, &payload);
    bag.apply_manifests(&payload);
    bag.note_fetch_list();
    bag.describe(version, &info);
}

impl Bag<'_, '_> {
    /// A fault of the payload's, which neither its folder nor the bag's can be verified with.
    fn error(&mut self, text: String) {
        let folder = self.site.nodes.child(self.root, PAYLOAD.as_bytes()).unwrap_or(self.root);
        self.site.nodes.error(folder, format!("{}: {text}", self.place));
    }

    /// The text of a tag file, if it is there and can be read.
    fn read(&mut self, name: &str) -> Option<Vec<u8>> {
        let nodes = &mut *self.site.nodes;
        let file = nodes.child(self.root, name.as_bytes())?;
        nodes.mark(file, Mark::Index);
        let content = nodes.follow(file).and_then(|file| nodes.file(file));
        let read = content.map(|content| text::read(content, self.encoding));
        let read = read.unwrap_or_else(|| Err(anyhow::anyhow!("it is no file in this source")));
        read.map_err(|cause| self.error(format!("{name} cannot be read: {cause:#}"))).ok()
    }

    /// Gives the version.
    fn read_declaration(&mut self) -> Option<String> {
        let tags = Tags::parse(&self.read(DECLARATION).unwrap_or_default());
        let Some(version) = tags.get("BagIt-Version") else {
            self.error(format!("the bag's {DECLARATION} is missing, or gives no version"));
            return None;
        };
        self.is_standard = !version.starts_with("0.");
        if let Some(label) = tags.get("Tag-File-Character-Encoding") {
            let known = |label: &str| Encoding::for_label_no_replacement(label.as_bytes());
            self.encoding = known(label).or_else(|| known(&label.replace('-', "")));
            if self.encoding.is_none() && !label.to_lowercase().starts_with("utf") {
                let text =
                    format!("{}: the encoding {label} is not known; UTF-8 is tried", self.place);
                self.site.nodes.warn(self.root, text);
            }
        }
        Some(version.into())
    }

    /// The files in the payload's folder, and the symlinks there that lead to files.
    fn payload(&mut self) -> Vec<NodeId> {
        let nodes = &*self.site.nodes;
        let Some(folder) =
            nodes.child(self.root, PAYLOAD.as_bytes()).filter(|&it| nodes.is_folder(it))
        else {
            self.site.nodes.missing_folder(self.root, PAYLOAD);
            return Vec::new();
        };
        let mut all = nodes.subtree(folder);
        all.retain(|&node| match nodes.body(node) {
            Body::Link(_) => nodes.follow(node).is_some_and(|it| nodes.file(it).is_some()),
            _ => nodes.file(node).is_some(),
        });
        all
    }

    fn hold_to_oxum(&mut self, info: &Tags, payload: &[NodeId]) {
        let Some(oxum) = info.get("Payload-Oxum") else { return };
        let nodes = &*self.site.nodes;
        let lengths = payload.iter().filter_map(|&it| Some(nodes.file(nodes.follow(it)?)?.len()));
        let found = (lengths.fold(0, u64::saturating_add), payload.len());
        let stated = oxum
            .split_once('.')
            .and_then(|(bytes, files)| bytes.parse().ok().zip(files.parse().ok()));
        if stated != Some(found) {
            let (bytes, files) = found;
            self.error(format!(
                "its Payload-Oxum is {oxum}, and the payload is {bytes} bytes in {files} files"
            ));
        }
    }

    fn apply_manifests(&mut self, payload: &[NodeId]) {
        let nodes = &*self.site.nodes;
        let names: Vec<_> = nodes
            .list(self.root)
            .into_iter()
            .filter(|&it| !nodes.is(it, Mark::Hidden))
            .map(|it| nodes.name_text(it))
            .collect();
        let mut listings = Vec::new();
        for name in &names {
            let Some((kind, algorithm)) =
                name.strip_suffix(".txt").and_then(|it| it.split_once('-'))
            else {
                continue;
            };
            match kind {
                "manifest" => listings.push((name, self.apply_manifest(name, algorithm))),
                "tagmanifest" => drop(self.apply_manifest(name, algorithm)),
                _ => {}
            }
        }
        if listings.is_empty() {
            return self.error("the bag has no payload manifest".into());
        }
        let is_listed = |file: &&NodeId| listings.iter().any(|(_, listed)| listed.contains(file));
        let (listed, unlisted): (Vec<&NodeId>, Vec<_>) = payload.iter().partition(is_listed);
        self.report_incomplete(&unlisted, "no manifest lists");
        // Before 1.0, it was enough for a file to be in one of them.
        for (name, own) in listings.iter().filter(|_| self.is_standard).collect::<Vec<_>>() {
            let lacking: Vec<_> = listed.iter().copied().filter(|it| !own.contains(it)).collect();
            self.report_incomplete(&lacking, &format!("{name} does not list"));
        }
    }

    fn report_incomplete(&mut self, files: &[&NodeId], why: &str) {
        const NAMED: usize = 10;
        let name = |file: &&NodeId| self.site.nodes.relative(self.root, **file);
        let mut names: Vec<_> = files.iter().take(NAMED).map(name).collect();
        names.extend((files.len() > NAMED).then(|| format!("and {} more", files.len() - NAMED)));
        if !names.is_empty() {
            self.error(format!("the bag is incomplete: {why} {}", names.join(", ")));
        }
    }

    /// Gives the nodes that it lists (§2.1.3, §2.2.1).
    fn apply_manifest(&mut self, name: &str, algorithm: &str) -> HashSet<NodeId> {
        let text = self.read(name).unwrap_or_default();
        let origin: Arc<str> = format!("BagIt manifest {name}").into();
        let known = Algorithm::from_name(algorithm)
            .filter(|&it| Algorithm::keyless().any(|other| other == it));
        let (mut lines, mut first_bad) = (Vec::new(), None);
        for (number, line) in text::lines(&text) {
            let listed =
                first_word(line).filter(|_| !line.contains(&0)).and_then(|(value, written)| {
                    let digest = match known {
                        Some(algorithm) => Ok(Digest::parse(algorithm, value)
                            .map(|it| (it, Notation::of(it, value)))?),
                        None => Err(format!("the algorithm {algorithm} is not known")),
                    };
                    Some(Listed {
                        origin: origin.clone(),
                        path: path(written, self.is_standard),
                        digest,
                    })
                });
            match listed {
                Some(listed) => lines.push(listed),
                None if line.starts_with(b"#") => {}
                None => first_bad = first_bad.or(Some(number)),
            }
        }
        if let Some(number) = first_bad {
            self.error(format!("line {number} of {name} is not a checksum and a path"));
        }
        if lines.is_empty() && name.starts_with("tag") {
            self.error(format!("{name} lists no file"));
        }
        self.site.cover.add(self.site.nodes, self.root, &lines).into_iter().collect()
    }

    /// Nothing is fetched (§2.2.3), so what the list names and the bag lacks is missing.
    fn note_fetch_list(&mut self) {
        let text = self.read("fetch.txt").unwrap_or_default();
        let nodes = &mut *self.site.nodes;
        let (mut resolver, mut count) = (Resolver::new(nodes, self.root, []), 0);
        for (_, line) in text::lines(&text) {
            let Some((_, written)) = first_word(line).and_then(|(_url, rest)| first_word(rest))
            else {
                continue;
            };
            let path = path(written, self.is_standard);
            if resolver.find(nodes, &path).is_none() {
                nodes.gone(
                    self.root,
                    &path.path(),
                    0,
                    "not found in the bag, and fetch.txt is never followed",
                );
                count += 1;
            }
        }
        if count > 0 {
            self.error(format!(
                "fetch.txt is never followed, and the bag lacks {count} of its files"
            ));
        }
    }

    fn describe(&mut self, version: Option<String>, info: &Tags) {
        let value = |label| info.get(label).map(String::from);
        let mut package = Package::new(self.root, "bagit");
        package.id = value("External-Identifier");
        package.describe("version", version.clone());
        SHOWN[1..].iter().for_each(|&(label, _, shown)| package.describe(shown, value(label)));
        self.site.nodes.packages.push(package);
        let mut facts = Fact::known(SHOWN.map(|(label, name, _)| (name, value(label))));
        facts.extend(version.map(|version| Fact::new("bagit.version", version)));
        self.site.nodes.state(self.root, facts);
    }
}
