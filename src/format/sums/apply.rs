//! Finds the lists in a folder, and the files that they are about.
//!
//! A list's paths start wherever its tool was run. That is usually the list's own folder. Failing
//! that, a start that all the paths share is taken off, and then the folders above are tried. But the
//! files may be lost, and those found another copy, so either needs a sign that it is what was meant.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use super::lines::{Line, List};
use super::names::ListName;
use crate::format::opening::{Listed, Site};
use crate::format::text;
use crate::parallel;
use crate::tree::{Mark, NodeId, Nodes, Package, Severity, Spelling, stem};

/// How many of a list's paths are tried in each place.
const SAMPLE: usize = 32;
/// So many lists are read at once, and so many that are none get a warning each.
const BATCH: usize = 4096;
const NAMED: usize = 10;
/// Words in the name of a folder that is kept for lists, apart from their files.
const FILING: [&str; 7] = ["sum", "md5", "sha1", "sha2", "hash", "fixity", "metadata"];

struct Folder<'a> {
    nodes: &'a mut Nodes,
    /// It and the folders above it in its source.
    homes: Vec<NodeId>,
    /// Its files by their names without extensions, made on first need. `None` if several share one.
    by_stem: Option<HashMap<Vec<u8>, Option<NodeId>>>,
    /// The lines so far, by the folder that their paths start at.
    listed: BTreeMap<NodeId, Vec<Listed>>,
}

pub(super) fn in_folder(site: &mut Site<'_>, region: NodeId, folder: NodeId) {
    let nodes = &*site.nodes;
    let mut files = nodes.list(folder);
    files.retain(|&file| {
        ListName::of(nodes.name(file)).is_some()
            && nodes.file(file).is_some()
            && !nodes.is(file, Mark::Index)
            && !nodes.is(file, Mark::Ignored)
            && nodes.litter(file).is_none()
    });
    if files.is_empty() {
        return;
    }
    let above = nodes.ancestry(folder).take_while(|&it| it != region);
    let last = (folder == region || !site.holds_sources(region)).then_some(region);
    let homes = above.chain(last).collect();
    let jobs = nodes.file(files[0]).map_or(1, |file| site.options.readers(file));
    let mut this = Folder { nodes: site.nodes, homes, by_stem: None, listed: BTreeMap::new() };
    let no_lists = this.read_all(&files, jobs);
    let (place, listed) = (this.nodes.location(folder), this.listed);
    for &file in no_lists.iter().take(NAMED) {
        let place = site.nodes.location(file);
        site.nodes.warn(folder, format!("{place}: it is named as a checksum list, and holds none"));
    }
    if let Some(more @ 1..) = no_lists.len().checked_sub(NAMED) {
        site.nodes.warn(folder, format!("{place}: nor do {more} more files of such names"));
    }
    for (base, lines) in listed {
        site.cover.add(site.nodes, base, &lines);
        let mut package = Package::new(base, "checksums");
        let mut origins: Vec<_> = lines.iter().map(|line| &*line.origin).collect();
        origins.dedup();
        let more = (origins.len() > 1).then(|| format!(" and {} more", origins.len() - 1));
        package.describe(
            "from",
            origins.first().map(|it| format!("{it}{}", more.unwrap_or_default())),
        );
        site.nodes.packages.push(package);
    }
}

fn forward(path: &[u8]) -> Vec<u8> {
    path.iter().map(|&byte| if byte == b'\\' { b'/' } else { byte }).collect()
}

fn find(nodes: &Nodes, base: NodeId, path: &[u8]) -> Option<NodeId> {
    let exactly = |path: &[u8]| {
        let mut names = path.split(|&byte| byte == b'/').filter(|name| *name != b".");
        names.try_fold(base, |folder, name| nodes.child(nodes.follow(folder)?, name))
    };
    exactly(path).or_else(|| exactly(&forward(path)))
}

impl Folder<'_> {
    /// Gives the files that turn out to be no lists.
    fn read_all(&mut self, files: &[NodeId], jobs: usize) -> Vec<NodeId> {
        let mut no_lists = Vec::new();
        for batch in files.chunks(BATCH) {
            let nodes = &*self.nodes;
            let lists = parallel::map(batch, jobs, |&file| {
                let named = ListName::of(nodes.name(file))?.algorithm;
                let text = text::read(nodes.file(file)?, None);
                text.and_then(|text| List::parse(&text, named)).transpose()
            });
            for (&file, list) in batch.iter().zip(lists) {
                match list {
                    None => no_lists.push(file),
                    Some(Ok(list)) => self.add(file, list),
                    Some(Err(cause)) => {
                        self.report(file, Severity::Error, &format!("it cannot be read: {cause:#}"))
                    }
                }
            }
        }
        no_lists
    }

    fn report(&mut self, list: NodeId, severity: Severity, text: &str) {
        self.nodes.report(
            self.homes[0],
            severity,
            format!("{}: {text}", self.nodes.location(list)),
        );
    }

    fn add(&mut self, file: NodeId, List { mut lines, first_damaged, first_strange }: List) {
        self.nodes.mark(file, Mark::Index);
        for (number, severity) in
            [(first_damaged, Severity::Error), (first_strange, Severity::Suspicion)]
        {
            if let Some(number) = number {
                self.report(file, severity, &format!("line {number} is not a checksum and a name"));
            }
        }
        let is_sidecar = lines.len() == 1 && self.settle_sidecar(file, &mut lines[0]);
        let base = if is_sidecar { self.homes[0] } else { self.site(file, &mut lines) };
        let origin: Arc<str> = format!("checksum list {}", self.nodes.name_text(file)).into();
        // `md5sum * >all.md5` may list the list, as it was before it was written.
        let own = self.nodes.name(file);
        lines.retain(|line| {
            !line.path.ends_with(own) || find(self.nodes, base, &line.path) != Some(file)
        });
        let listed = lines.into_iter().map(|Line { path, digest }| {
            let other = if path.contains(&b'\\') { forward(&path) } else { path.clone() };
            Listed { origin: origin.clone(), path: Spelling::either(path, other), digest }
        });
        self.listed.entry(base).or_default().extend(listed);
    }

    /// Makes the one line of a list name the file that the list is named after, if it means that.
    fn settle_sidecar(&mut self, list: NodeId, line: &mut Line) -> bool {
        let (folder, name) = (self.homes[0], self.nodes.name(list).to_vec());
        let stem = ListName::of(&name).map_or(&[][..], |name| name.stem);
        let beside = self.nodes.child(folder, stem).filter(|&it| !self.nodes.is_folder(it));
        if matches!(&line.path[..], b"" | b"-" | b"stdin") {
            let file = beside.or_else(|| self.with_stem(stem));
            let unknown =
                if stem.is_empty() { b"(the file that a bare digest is of)" } else { stem };
            line.path = file.map_or(unknown, |file| self.nodes.name(file)).into();
            return true;
        }
        if beside.is_none() || find(self.nodes, folder, &line.path).is_some() {
            return false;
        }
        let listed = std::mem::replace(&mut line.path, stem.into());
        if forward(&listed).rsplit(|&byte| byte == b'/').next() != Some(stem) {
            let listed = String::from_utf8_lossy(&listed);
            let text =
                format!("it lists {listed}, and is held against the file that it is named after");
            self.report(list, Severity::Warning, &text);
        }
        true
    }

    /// The one file, not a list, whose name is this and an extension.
    fn with_stem(&mut self, wanted: &[u8]) -> Option<NodeId> {
        let nodes = &*self.nodes;
        let by_stem = self.by_stem.get_or_insert_with(|| {
            let mut all = HashMap::new();
            for file in nodes.list(self.homes[0]) {
                if nodes.file(file).is_some() && ListName::of(nodes.name(file)).is_none() {
                    let entry = all.entry(stem(nodes.name(file)).to_vec());
                    entry.and_modify(|only| *only = None).or_insert(Some(file));
                }
            }
            all
        });
        by_stem.get(wanted).copied().flatten()
    }

    /// The folder that the lines' paths start at. They are rewritten if need be.
    fn site(&mut self, list: NodeId, lines: &mut [Line]) -> NodeId {
        let (nodes, folder) = (&*self.nodes, self.homes[0]);
        let ups = |line: &Line| {
            forward(&line.path).split(|&it| it == b'/').take_while(|it| *it == b"..").count()
        };
        let highest = lines.iter().filter(|it| it.path.starts_with(b"..")).map(ups).max();
        if let Some(&base) = highest.filter(|&it| it > 0).and_then(|it| self.homes.get(it)) {
            let down = nodes.path(base, folder);
            lines.iter_mut().for_each(|line| line.path = [&down[..], &line.path].join(&b'/'));
            return base;
        }
        let has_any = |base, start: usize| {
            let mut sample = lines.iter().step_by(lines.len() / SAMPLE + 1);
            sample.any(|line| find(nodes, base, &line.path[start..]).is_some_and(|it| it != list))
        };
        if has_any(folder, 0) {
            return folder;
        }
        let first = forward(&lines[0].path);
        let ends = memchr::memchr_iter(b'/', &first).map(|slash| slash + 1);
        let is_shared =
            |&end: &usize| lines.iter().all(|it| it.path.get(..end) == lines[0].path.get(..end));
        if let Some(end) = ends.take_while(is_shared).find(|&end| has_any(folder, end)) {
            let is_sure = first.starts_with(b"/")
                || first.get(1) == Some(&b':')
                || first[..end - 1].rsplit(|&byte| byte == b'/').next() == Some(nodes.name(folder));
            let start = String::from_utf8_lossy(&first[..end]);
            let verb = if is_sure { "is" } else { "is not there, and is not" };
            let text = format!("\"{start}\" in its paths {verb} taken for its own folder");
            self.report(list, Severity::Warning, &text);
            lines.iter_mut().filter(|_| is_sure).for_each(|line| drop(line.path.drain(..end)));
            return folder;
        }
        let Some(&base) = self.homes[1..].iter().find(|&&above| has_any(above, 0)) else {
            return folder;
        };
        let (name, above) = (nodes.name_text(folder).to_lowercase(), nodes.location(base));
        let is_filed = FILING.iter().any(|word| name.contains(word));
        let verb = if is_filed { "it is held against" } else { "move it up if it is about" };
        self.report(
            list,
            Severity::Warning,
            &format!("none of its files is beside it; {verb} {above}"),
        );
        if is_filed { base } else { folder }
    }
}
