//! Writes DCPs for tests, without any of reelfs's own code.

use std::path::{Path, PathBuf};

use base64::Engine;
use sha2::Digest;

use super::write;

pub fn uuid(number: usize) -> String {
    format!("urn:uuid:00000000-0000-4000-8000-{number:012x}")
}

pub fn sha1_base64(bytes: &[u8]) -> String {
    base64::engine::general_purpose::STANDARD.encode(sha1::Sha1::digest(bytes))
}

/// One chunk in an asset map: its path, volume, offset and length.
pub type Chunk = (String, usize, u64, u64);

/// A packing list of (name, size, hash), whose assets have the identifiers `uuid(1)` and on.
pub fn packing_list(assets: &[(&str, u64, String)]) -> String {
    let entry = |(number, (name, size, hash)): (usize, &(&str, u64, String))| {
        format!(
            "<Asset><Id>{}</Id><Hash>{hash}</Hash><Size>{size}</Size><Type>application/mxf</Type>\
             <OriginalFileName>{name}</OriginalFileName></Asset>\n",
            uuid(number + 1)
        )
    };
    let entries: String = assets.iter().enumerate().map(entry).collect();
    format!(
        "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<PackingList xmlns=\"http://www.smpte-ra.org/schemas/429-8/2007/PKL\">\
         <Id>{}</Id><AssetList>\n{entries}</AssetList></PackingList>\n",
        uuid(0)
    )
}

/// Writes the packing list on the first volume, and the map and an index on each.
pub fn write_indexes(volumes: &[PathBuf], packing_list: &str, assets: &[Vec<Chunk>]) {
    const NAMESPACE: &str = "http://www.smpte-ra.org/schemas/429-9/2007/AM";
    let own = vec![("pkl.xml".into(), 1, 0, packing_list.len() as u64)];
    let chunk = |(path, volume, offset, len): &Chunk| {
        format!(
            "<Chunk><Path>{path}</Path><VolumeIndex>{volume}</VolumeIndex><Offset>{offset}</Offset><Length>{len}</Length></Chunk>"
        )
    };
    let entry = |(number, chunks): (usize, &Vec<Chunk>)| {
        let flag = if number == 0 { "<PackingList>true</PackingList>" } else { "" };
        format!(
            "<Asset><Id>{}</Id>{flag}<ChunkList>{}</ChunkList></Asset>\n",
            uuid(number),
            chunks.iter().map(chunk).collect::<String>()
        )
    };
    let entries: String = [own].iter().chain(assets).enumerate().map(entry).collect();
    let map = format!(
        "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<AssetMap xmlns=\"{NAMESPACE}\"><Id>{}</Id><VolumeCount>{}</VolumeCount>\
         <AssetList>\n{entries}</AssetList></AssetMap>\n",
        uuid(999_999),
        volumes.len()
    );
    write(volumes[0].join("pkl.xml"), packing_list);
    for (index, volume) in (1..).zip(volumes) {
        write(volume.join("ASSETMAP.xml"), &map);
        write(
            volume.join("VOLINDEX.xml"),
            format!("<VolumeIndex xmlns=\"{NAMESPACE}\"><Index>{index}</Index></VolumeIndex>"),
        );
    }
}

/// A package on one volume.
pub fn dcp(folder: impl AsRef<Path>, assets: &[(&str, &[u8])]) -> PathBuf {
    spread(&[folder.as_ref().into()], assets);
    folder.as_ref().into()
}

/// A package on `vol1`, `vol2` and so on in `folder`, with an equal chunk of each asset on each:
/// `NAME.1`, `NAME.2`.
pub fn volumes(folder: impl AsRef<Path>, count: usize, assets: &[(&str, &[u8])]) -> Vec<PathBuf> {
    let volumes: Vec<_> =
        (1..=count).map(|index| folder.as_ref().join(format!("vol{index}"))).collect();
    spread(&volumes, assets);
    volumes
}

fn spread(volumes: &[PathBuf], assets: &[(&str, &[u8])]) {
    let cut = |(name, bytes): &(&str, &[u8])| {
        let chunk = |(nth, volume): (usize, &PathBuf)| {
            let (start, end) =
                (bytes.len() * nth / volumes.len(), bytes.len() * (nth + 1) / volumes.len());
            let path =
                if volumes.len() == 1 { (*name).into() } else { format!("{name}.{}", nth + 1) };
            write(volume.join(&path), &bytes[start..end]);
            (path, nth + 1, start as u64, (end - start) as u64)
        };
        volumes.iter().enumerate().map(chunk).collect()
    };
    let listed: Vec<_> = assets
        .iter()
        .map(|(name, bytes)| (*name, bytes.len() as u64, sha1_base64(bytes)))
        .collect();
    write_indexes(volumes, &packing_list(&listed), &assets.iter().map(cut).collect::<Vec<_>>());
}
