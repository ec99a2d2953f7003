//! `reelfs mhl info`, laid out as the reference lays it out.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use crate::format::mhl::{Action, FOLDER, Generation};
use crate::ops::mhl::{Card, Code, Findings};

pub(super) fn info(
    root: Option<PathBuf>,
    files: &[PathBuf],
    verbose: bool,
    findings: &mut Findings,
) -> Result<Code> {
    let nearest = |file: &PathBuf| {
        let file = std::path::absolute(file).ok()?;
        let found = file.ancestors().skip(1).find(|folder| folder.join(FOLDER).is_dir());
        found.or(file.parent()).map(Path::to_path_buf)
    };
    let card = Card::load(
        &root.or_else(|| nearest(files.first()?)).context("no folder was given")?,
        &[],
        None,
    )?;
    let code = card.admit(findings, true).unwrap_or(Code::Success);
    let lines = &mut findings.results;
    lines.push(format!("Info with history at path: {}", card.path.display()));
    let describe = |lines: &mut Vec<String>, generation: &Generation, more: String| {
        let (creator, process) = (&generation.manifest.creator, &generation.manifest.process);
        lines.push(format!("  Generation {} ({}){more}", generation.number, creator.date));
        if verbose {
            let authors = creator.authors.iter().flat_map(|it| {
                [Some(&it.name), it.email.as_ref(), it.phone.as_ref(), it.role.as_ref()]
            });
            let rest = authors
                .chain([creator.location.as_ref(), creator.comment.as_ref()])
                .flatten()
                .cloned();
            let parts: Vec<_> =
                [creator.host.clone(), creator.software()].into_iter().chain(rest).collect();
            lines.extend([
                format!("     CreatorInfo: {}", parts.join(", ")),
                format!("     ProcessInfo: {process}"),
            ]);
        }
    };
    for scope in card.scopes.iter().filter(|_| files.is_empty()) {
        if scope.folder != card.root {
            lines.extend([
                String::new(),
                format!("Child History at {}:", card.nodes.location(scope.folder)),
            ]);
        }
        scope
            .history
            .generations
            .iter()
            .for_each(|generation| describe(lines, generation, String::new()));
    }
    for path in files {
        let node = card.find(path)?;
        lines.push(format!("{}:", card.name(node)));
        for (generation, record) in
            card.lineage(node).into_iter().flat_map(|(history, lineage)| history.records(lineage))
        {
            lines.extend(
                record.previous_path.as_ref().map(|previous| format!("  Renamed from {previous}")),
            );
            for hash in &record.hashes {
                let action = hash.action.map_or("no action", Action::name);
                describe(
                    lines,
                    generation,
                    format!(" {}: {} ({action})", hash.digest.algorithm(), hash.digest),
                );
            }
        }
    }
    Ok(code)
}
