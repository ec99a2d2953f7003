//! `reelfs mhl info`, laid out as the reference lays it out.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use crate::format::mhl::{Action, FOLDER, Generation};
use crate::ops::mhl::{Card, Code, Findings};
use crate::tree::NodeId;

pub(super) fn info(
    root: Option<PathBuf>,
    files: &[PathBuf],
    verbose: bool,
    findings: &mut Findings,
) -> Result<Code> {
    let root = root.or_else(|| nearest_scope(files.first()?)).context("no folder was given")?;
    let card = Card::load(&root, &[], None)?;
    let code = card.admit(findings, true).unwrap_or(Code::Success);
    let mut report = Report { card: &card, verbose, lines: &mut findings.results };
    report.lines.push(format!("Info with history at path: {}", card.path.display()));
    if files.is_empty() {
        report.histories();
    }
    files.iter().try_for_each(|path| card.find(path).map(|file| report.file(file)))?;
    Ok(code)
}

fn nearest_scope(file: &Path) -> Option<PathBuf> {
    let file = std::path::absolute(file).ok()?;
    let found = file.ancestors().skip(1).find(|folder| folder.join(FOLDER).is_dir());
    found.or(file.parent()).map(Path::to_path_buf)
}

struct Report<'a> {
    card: &'a Card,
    verbose: bool,
    lines: &'a mut Vec<String>,
}

impl Report<'_> {
    fn histories(&mut self) {
        for scope in &self.card.scopes {
            if scope.folder != self.card.root {
                let place = self.card.nodes.location(scope.folder);
                self.lines.extend([String::new(), format!("Child History at {place}:")]);
            }
            scope.history.generations.iter().for_each(|generation| self.generation(generation, ""));
        }
    }

    fn file(&mut self, file: NodeId) {
        self.lines.push(format!("{}:", self.card.name(file)));
        let Some((history, lineage)) = self.card.lineage(file) else { return };
        for (generation, record) in history.records(lineage) {
            self.lines
                .extend(record.previous_path.as_ref().map(|it| format!("  Renamed from {it}")));
            for hash in &record.hashes {
                let (digest, action) = (hash.digest, hash.action.map_or("no action", Action::name));
                self.generation(
                    generation,
                    &format!(" {}: {digest} ({action})", digest.algorithm()),
                );
            }
        }
    }

    fn generation(&mut self, generation: &Generation, more: &str) {
        let (creator, process) = (&generation.manifest.creator, &generation.manifest.process);
        self.lines.push(format!("  Generation {} ({}){more}", generation.number, creator.date));
        if self.verbose {
            let mut parts = vec![creator.host.clone(), creator.software()];
            for author in creator.authors.iter().cloned() {
                parts.extend(
                    [Some(author.name), author.email, author.phone, author.role]
                        .into_iter()
                        .flatten(),
                );
            }
            parts.extend(creator.location.iter().chain(&creator.comment).cloned());
            self.lines.push(format!("     CreatorInfo: {}", parts.join(", ")));
            self.lines.push(format!("     ProcessInfo: {process}"));
        }
    }
}
