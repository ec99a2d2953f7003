//! `reelfs ls`

use std::path::PathBuf;

use anyhow::Result;

use super::output::Output;
use super::sources::{self, Opening};
use crate::tree::{Body, Mark};
use crate::verify::{Conclusion, Tally, Verdict, file_line};

/// List the tree that a mount would show, without FUSE and without reading any media
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  reelfs ls film.axf\n  reelfs ls --view essence --json /media/dcp"
)]
pub(super) struct Args {
    /// Folders, AXF files, images, block devices, s3:// keys and prefixes, or web addresses
    #[arg(required = true, value_name = "SOURCE")]
    sources: Vec<PathBuf>,
    #[command(flatten)]
    opening: Opening,
    /// Print JSON Lines
    #[arg(long)]
    json: bool,
}

pub(super) fn run(args: &Args) -> Result<u8> {
    let tree = sources::open(&args.sources, &args.opening.options()?)?;
    let mut out = Output::new();
    out.problems(&tree, args.json, true)?;
    let mut tally = Tally::of_structure(&tree, tree.root());
    for &node in &tree.walk(tree.root())[1..] {
        let verdict = Verdict::before_reading(&tree, node, &tree.claims(node));
        tally.add(&tree, node, verdict.state);
        if tree.is(node, Mark::Hidden) {
            if let Some(reason) = &verdict.reason {
                log::warn!("{} is {}: {reason}", tree.display(node), verdict.state);
            }
            continue;
        }
        let (size, ending) = match tree.body(node) {
            // Paths show the other folders.
            Body::Folder(children)
                if children.iter().any(|&child| !tree.is(child, Mark::Hidden)) =>
            {
                continue;
            }
            Body::Folder(_) => (String::new(), "/".into()),
            Body::File(content) => (content.len().to_string(), String::new()),
            Body::Link(link) => {
                (String::new(), format!(" -> {}", String::from_utf8_lossy(&link.target)))
            }
        };
        match args.json {
            true => out.json(&file_line(&tree, node, &verdict))?,
            false => {
                out.state(verdict.state, format_args!("{size:>13} {}{ending}", tree.display(node)))?
            }
        }
    }
    out.flush()?;
    Ok(super::status(tally.conclusion(false) != Conclusion::Well))
}
