//! Takes every format through the steps of opening, over one tree.

use std::collections::HashSet;
use std::path::Path;

use anyhow::Result;

use super::sniff::{self, Candidates, Seen};
use crate::format::FORMATS;
use crate::format::opening::{Finding, Opener, Site};
use crate::storage::PARTIAL;
use crate::tree::{Mark, NodeId, Severity};

pub(super) struct Explorer<'a> {
    pub site: Site<'a>,
    /// One for each of `FORMATS`.
    pub openers: Vec<Box<dyn Opener>>,
    /// Files that some package should turn out to list.
    suspects: Vec<(NodeId, Finding)>,
}

impl<'a> Explorer<'a> {
    pub fn new(site: Site<'a>) -> Result<Self> {
        let openers = FORMATS.iter().map(|format| format.opener(site.options));
        Ok(Self { openers: openers.collect::<Result<_>>()?, site, suspects: Vec::new() })
    }

    fn each(&mut self, mut step: impl FnMut(&mut dyn Opener, &mut Site<'a>)) {
        self.openers.iter_mut().for_each(|opener| step(opener.as_mut(), &mut self.site));
    }

    pub fn receive(&mut self, source: NodeId, path: &Path) {
        self.each(|opener, site| opener.receive(site, source, path));
    }

    pub fn explore(&mut self) -> Result<()> {
        let (mut regions, mut depth) = (vec![self.site.top], 0);
        while !regions.is_empty() {
            for region in std::mem::take(&mut regions) {
                let folders = self.site.nodes.folders(region);
                sniff::ask_for_indexes(&self.site, &folders);
                self.each(|opener, site| opener.find(site, &folders));
                let passed_over = sniff::sample_keys(&self.site, &folders);
                if let Some(&first) = passed_over.iter().min() {
                    let (count, first) = (passed_over.len(), self.site.nodes.location(first));
                    let text = format!(
                        "{count} keys such as {first} were taken for plain files from a sample; \
                         if one of them is a package, give it as a source"
                    );
                    self.site.nodes.warn(region, text);
                }
                folders.into_iter().for_each(|folder| self.look_into(region, folder, &passed_over));
                self.each(|opener, site| opener.leave(site, region));
            }
            self.each(|opener, site| regions.extend(opener.unpack(site, depth)));
            regions.retain(|_| !self.site.options.is_shallow);
            depth += 1;
        }
        self.openers.iter_mut().try_for_each(|opener| opener.join(&mut self.site))?;
        self.each(|opener, site| opener.finish(site));
        std::mem::take(&mut self.site.cover).apply(self.site.nodes, self.site.top);
        self.report_unaccounted();
        Ok(())
    }

    fn look_into(&mut self, region: NodeId, folder: NodeId, passed_over: &HashSet<NodeId>) {
        if FORMATS.iter().any(|format| format.keeps_to_itself(self.site.nodes.name(folder))) {
            return;
        }
        let mut candidates = Candidates::new(&self.site, folder);
        let manifests = candidates.examine_manifests(&self.site);
        self.hand_over(region, folder, manifests);
        self.each(|opener, site| {
            let made = opener.gather(site, folder);
            candidates.add(site.nodes, made);
        });
        let others = candidates.examine_others(&self.site, passed_over);
        self.hand_over(region, folder, others);
    }

    fn hand_over(&mut self, region: NodeId, folder: NodeId, seen: Vec<Seen>) {
        for Seen { file, format, finding } in seen {
            match finding {
                Finding::Own => self.openers[format].take(&mut self.site, region, file),
                // A source that is no package is refused.
                _ if self.site.holds_sources(folder) => {}
                finding => self.suspects.push((file, finding)),
            }
        }
    }

    fn report_unaccounted(&mut self) {
        for (file, finding) in std::mem::take(&mut self.suspects) {
            let nodes = &*self.site.nodes;
            let is_accounted_for = nodes.parent(file).is_none()
                || nodes.is(file, Mark::Index)
                || nodes.is(file, Mark::Mapped)
                || nodes.litter(file).is_some()
                || nodes.ancestry(file).any(|it| nodes.name(it).starts_with(PARTIAL.as_bytes()))
                || !nodes.claims(file).is_empty();
            let why = match finding {
                _ if is_accounted_for => continue,
                Finding::Suspect(why) => why,
                Finding::SuspectIfApart(why) if !self.site.is_packaged(file) => why,
                _ => continue,
            };
            let text = format!("{}: {why}", nodes.location(file));
            self.site.nodes.report(file, Severity::Unaccounted, text);
        }
    }
}
