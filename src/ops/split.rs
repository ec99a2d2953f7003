//! Splits a DCP or IMF package over volumes of a given size (ST 429-9 §4).

use std::collections::HashSet;
use std::ffi::OsStr;
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};

use super::{Progress, keep_out_of, mirror_folder, total_len};
use crate::format::dcp::{self, AssetMap, Chunk, MapAsset, Presentation};
use crate::format::mhl;
use crate::storage::{Existing, Folder, Staged};
use crate::tree::{Mark, NodeId, Nodes};
use crate::verify::{State, Verdict, check_and_pass_on};

const MOST_CHUNKS: usize = 100_000;

pub(crate) struct Split {
    pub volume_size: u64,
    /// Cut assets wherever a volume fills up.
    pub fill: bool,
    /// The most bytes in one file.
    pub chunk_size: Option<u64>,
}

/// The package does not match its own packing lists, and is not to be passed on.
#[derive(Debug)]
pub(crate) struct Damaged(String);

impl std::fmt::Display for Damaged {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}; the package is damaged, so nothing was written", self.0)
    }
}

/// One file to write: an asset, or something else that lay in the package's folder.
struct Load {
    node: NodeId,
    path: Vec<u8>,
    len: u64,
    asset: Option<MapAsset>,
}

/// A part of a load: its volume, counted from 0, its path there, and its length.
type Piece = (usize, Vec<u8>, u64);

impl Split {
    /// Gives the volumes' folders.
    pub fn run(
        &self,
        package: &Path,
        output: &Path,
        progress: &dyn Progress,
    ) -> Result<Vec<PathBuf>> {
        keep_out_of(&[package.into()], output)?;
        let (mut nodes, root, _) = mirror_folder(package)?;
        let volume = dcp::find_volume(&mut nodes, root);
        let cause = nodes
            .problems
            .last()
            .map_or("it has no ASSETMAP or ASSETMAP.xml", |problem| &problem.text);
        let volume = volume
            .with_context(|| format!("{}: not a DCP or IMF package: {cause}", package.display()))?;
        let dcp = dcp::open(&mut nodes, &[volume], Presentation::Joined);
        let loads = loads(&nodes, &dcp)?;

        // The map is on every volume, and grows with the number of chunks.
        let mut reserved = 0;
        let (pieces, map) = loop {
            let room = self.volume_size.checked_sub(reserved).filter(|&room| room > 0);
            let pieces = self.plan(&loads, room.with_context(|| format!("each volume needs {reserved} bytes for its asset map alone; give a larger --volume-size"))?)?;
            let map = map_of(&dcp.map, &loads, &pieces);
            let needed =
                map.index_files(map.volume_count).iter().map(|(_, text)| text.len() as u64).sum();
            if needed <= reserved {
                break (pieces, map);
            }
            reserved = needed;
        };
        let volumes: Vec<_> =
            (1..=map.volume_count).map(|index| output.join(format!("vol{index}"))).collect();
        if let Some(taken) = volumes.iter().find(|volume| volume.symlink_metadata().is_ok()) {
            bail!("{} exists; remove it, or choose another output folder", taken.display());
        }
        progress.expect(total_len(&nodes, loads.iter().map(|load| load.node)));
        let parent = Folder::create(output)?;
        let aside = parent.stage_folder()?;
        let staging = aside.folder();
        for (load, pieces) in loads.iter().zip(&pieces) {
            copy(&nodes, load, pieces, staging, progress)?;
        }
        for index in 1..=map.volume_count {
            let folder = staging.subfolder(format!("vol{index}").as_ref())?;
            map.index_files(index).iter().try_for_each(|(name, text)| {
                folder.write(name.as_ref(), text.as_bytes(), Existing::Keep)
            })?;
        }
        rustix::fs::syncfs(parent.handle())
            .with_context(|| format!("cannot write {}", output.display()))?;
        for (index, volume) in (1..).zip(&volumes) {
            std::fs::rename(staging.path().join(format!("vol{index}")), volume)
                .with_context(|| volume.display().to_string())?;
        }
        parent.sync()?;
        Ok(volumes)
    }

    /// A load goes whole on the first volume with room. If it must be cut, it fills the last one up.
    fn plan(&self, loads: &[Load], room: u64) -> Result<Vec<Vec<Piece>>> {
        let (mut free, mut all, mut count) = (vec![room], Vec::new(), 0);
        let most = self.chunk_size.unwrap_or(u64::MAX);
        let mut taken: HashSet<_> = loads.iter().map(|load| load.path.clone()).collect();
        for load in loads {
            // Small files, the packing list among them, are of more use whole.
            let may_fill =
                self.fill && load.asset.as_ref().is_some_and(|asset| !asset.is_packing_list);
            let with_room = free.iter().position(|&free| free >= load.len);
            if load.asset.is_none()
                || load.len <= room.min(most) && (with_room.is_some() || !may_fill)
            {
                ensure!(
                    load.len <= room,
                    "{} is in no asset map, so it cannot be cut, and it is larger than a volume",
                    String::from_utf8_lossy(&load.path)
                );
                let volume = with_room.unwrap_or(free.len());
                free.resize(free.len().max(volume + 1), room);
                free[volume] -= load.len;
                all.push(vec![(volume, load.path.clone(), load.len)]);
                continue;
            }
            let (mut cuts, mut left) = (Vec::new(), load.len);
            while left > 0 {
                free.extend((free.last() == Some(&0)).then_some(room));
                let volume = free.len() - 1;
                let len = left.min(most).min(free[volume]);
                (free[volume], left, count) = (free[volume] - len, left - len, count + 1);
                ensure!(
                    count <= MOST_CHUNKS,
                    "the package would pass the limit of {MOST_CHUNKS} chunks; give a larger size"
                );
                cuts.push((volume, len));
            }
            // As `split` names them: aa, ab, and so on.
            let width = (2..).find(|&width| 26_usize.pow(width) >= cuts.len()).unwrap_or(2);
            let mut pieces = Vec::new();
            for (nth, (volume, len)) in cuts.into_iter().enumerate() {
                let suffix =
                    (0..width).rev().map(|digit| b'a' + (nth / 26_usize.pow(digit) % 26) as u8);
                let path: Vec<u8> = load.path.iter().copied().chain([b'.']).chain(suffix).collect();
                ensure!(
                    taken.insert(path.clone()),
                    "a chunk would be called {}, as another file is",
                    String::from_utf8_lossy(&path)
                );
                pieces.push((volume, path, len));
            }
            all.push(pieces);
        }
        Ok(all)
    }
}

/// The assets, packing lists first, and then the package's other files.
fn loads(nodes: &Nodes, dcp: &dcp::Dcp) -> Result<Vec<Load>> {
    if let Some(problem) = nodes.problems.iter().find(|problem| problem.severity.is_error()) {
        bail!(Damaged(problem.text.clone()));
    }
    let mut loads = Vec::new();
    for asset in &dcp.assets {
        let verdict = Verdict::before_reading(nodes, asset.node, &nodes.claims(asset.node));
        ensure_sound(&asset.path, &verdict)?;
        let annotation =
            dcp.map.assets.iter().find(|it| it.id == asset.id).and_then(|it| it.annotation.clone());
        let entry = MapAsset {
            id: asset.id,
            annotation,
            is_packing_list: asset.is_packing_list,
            chunks: Vec::new(),
        };
        loads.push(Load {
            node: asset.node,
            path: asset.path.clone(),
            len: total_len(nodes, [asset.node]),
            asset: Some(entry),
        });
    }
    loads.sort_by_key(|load| !nodes.is(load.node, Mark::Index));
    let assets: HashSet<_> = loads.iter().map(|load| load.node).collect();
    for node in nodes
        .subtree(dcp.root)
        .into_iter()
        .filter(|node| !assets.contains(node) && !nodes.is(*node, Mark::Index))
    {
        let path = nodes.path(dcp.root, node);
        match nodes.file(node) {
            _ if nodes.is_folder(node) => {}
            // A history is of the folder as it was, and would call every volume damaged.
            Some(content) if !path.starts_with(format!("{}/", mhl::FOLDER).as_bytes()) => {
                loads.push(Load { node, path, len: content.len(), asset: None })
            }
            _ => log::warn!("{} is not part of the package, and is left out", nodes.location(node)),
        }
    }
    Ok(loads)
}

fn ensure_sound(path: &[u8], verdict: &Verdict) -> Result<()> {
    if matches!(verdict.state, State::Failed | State::Missing) {
        bail!(Damaged(format!(
            "{}: {}",
            String::from_utf8_lossy(path),
            verdict.reason.as_deref().unwrap_or_default()
        )));
    }
    Ok(())
}

fn map_of(original: &AssetMap, loads: &[Load], pieces: &[Vec<Piece>]) -> AssetMap {
    let entry = |(load, pieces): (&Load, &Vec<Piece>)| {
        let mut end = 0;
        let chunks = pieces.iter().map(|(volume, path, len)| {
            end += len;
            Chunk::new(path, *volume as u64 + 1, end - len, *len)
        });
        Some(MapAsset { chunks: chunks.collect(), ..load.asset.clone()? })
    };
    let count = pieces.iter().flatten().map(|(volume, ..)| *volume as u64 + 1).max().unwrap_or(1);
    // Two different splits must not be taken for one set.
    original.derive(
        &format!("{pieces:?}"),
        count,
        loads.iter().zip(pieces).filter_map(entry).collect(),
    )
}

/// Writes a load's pieces in one read, checking it on the way.
fn copy(
    nodes: &Nodes,
    load: &Load,
    pieces: &[Piece],
    staging: &Folder,
    progress: &dyn Progress,
) -> Result<()> {
    let open = |(volume, path, len): &Piece| -> Result<(Staged, u64)> {
        let mut names: Vec<_> = path.split(|&byte| byte == b'/').map(OsStr::from_bytes).collect();
        let name = names.pop().unwrap_or_default();
        let top = staging.subfolder(format!("vol{}", volume + 1).as_ref())?;
        Ok((
            names.into_iter().try_fold(top, |folder, name| folder.subfolder(name))?.stage(name)?,
            *len,
        ))
    };
    let mut current = open(&pieces[0])?;
    let mut later = pieces[1..].iter();
    let outcome = check_and_pass_on(nodes, load.node, &[], |mut block| -> Result<()> {
        progress.advance(block.len() as u64);
        while !block.is_empty() {
            if current.1 == 0 {
                let next = open(later.next().context("a file is longer than its chunks")?)?;
                std::mem::replace(&mut current, next).0.commit(Existing::Keep)?;
            }
            let (own, rest) = block.split_at(current.1.min(block.len() as u64) as usize);
            current.0.write_all(own)?;
            (current.1, block) = (current.1 - own.len() as u64, rest);
        }
        Ok(())
    })?;
    ensure_sound(&load.path, &outcome.verdict)?;
    ensure!(
        outcome.digests.is_some(),
        "{}: {}",
        nodes.location(load.node),
        outcome.verdict.reason.unwrap_or_default()
    );
    current.0.commit(Existing::Keep)
}
