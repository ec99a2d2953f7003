//! Opens a set of volumes as one package.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::Arc;

use uuid::Uuid;

use super::chunks::{self, Found};
use super::packing_list::{Listing, PackingList};
use super::volume::SAMPLE;
use super::{Asset, Dcp, MapAsset, Volume, single_volume};
use crate::format::LARGEST_FILE;
use crate::format::xml::{self, urn};
use crate::storage::Content;
use crate::tree::{
    Body, Fact, Mark, NodeId, Nodes, Notes, Package, Part, PartId, Resolver, Spelling,
};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Presentation {
    /// Every file stays as and where it is stored.
    Stored,
    /// A package in chunks or on several volumes becomes a single volume.
    Joined,
}

/// An asset of the map, and what was found of it.
struct Mapped<'a> {
    asset: &'a MapAsset,
    found: Vec<Found>,
    /// For each chunk that was found, its node and, if that is a symlink, its target.
    files: Vec<Vec<NodeId>>,
    on_absent_volume: bool,
}

/// Every entry for each asset, with the place of its packing list and that list's name.
type Listings = HashMap<Uuid, Vec<(usize, Arc<str>, Listing)>>;

/// `volumes` is one set, in order, and not empty.
pub(crate) fn open(nodes: &mut Nodes, volumes: &[Volume], presentation: Presentation) -> Dcp {
    let (root, map) = (volumes[0].folder, &volumes[0].map);
    let place = nodes.location(volumes[0].index_files[0]);
    let mapped = locate(nodes, volumes, &place);
    prepare_for_leaving(nodes, volumes, &mapped);
    let (packing_lists, list_ids, mut listings) = read_packing_lists(nodes, root, &mapped, &place);
    let spares = second_copies(nodes, volumes, &mapped, &listings);
    let (package, description) =
        (nodes.packages.len(), describe(nodes, volumes, &packing_lists, presentation));
    nodes.packages.push(description);

    let joins = presentation == Presentation::Joined
        && (map.has_several_volumes || mapped.iter().any(|it| it.asset.chunks.len() > 1));
    let mut assets = Vec::new();
    for mapped in &mapped {
        let (id, chunks) = (mapped.asset.id, &mapped.asset.chunks);
        let entries = listings.remove(&id).unwrap_or_default();
        let listing = entries.first().map(|(list, _, listing)| (*list, listing.clone()));
        let size = listing.as_ref().and_then(|(_, listing)| listing.size);
        let (content, remarks) = chunks::join(chunks, &mapped.found, size);
        remarks.into_iter().for_each(|remark| nodes.warn(root, format!("{place}: {remark}")));

        let is_gone = mapped.files.is_empty() && !mapped.on_absent_volume;
        let stored = mapped.files.first().filter(|_| chunks.len() == 1);
        let path = match stored {
            Some(files) => nodes
                .path(volume_of(volumes, chunks[0].volume).map_or(root, |it| it.folder), files[0]),
            None => whole_path(mapped.asset, listing.as_ref().map(|(_, listing)| listing)),
        };
        let targets = match stored {
            Some(files) if !joins => files.clone(),
            Some(files) => vec![nodes.duplicate_file(files[0])],
            None => {
                let meta =
                    nodes.meta(mapped.files.first().map_or(volumes[0].index_files[0], |it| it[0]));
                let node = nodes.create(Body::File(content), meta);
                if !joins || is_gone {
                    nodes.attach_hidden(root, &path, node);
                }
                vec![node]
            }
        };
        let is_packing_list = list_ids.contains(&id) || mapped.asset.is_packing_list;
        for &node in &targets {
            nodes.add_notes(node, notes(id, &entries));
            nodes.mark(node, Mark::Mapped);
            if is_packing_list {
                nodes.mark(node, Mark::Index);
            }
        }
        let (node, document) = (targets[0], None);
        assets.push(Asset { id, node, path, is_packing_list, listing, is_gone, document });
    }
    for listing in packing_lists.iter().flat_map(|(_, list)| &list.assets) {
        let Some(entries) = listings.remove(&listing.id) else { continue };
        let (id, path) = (listing.id, urn(listing.id).into_bytes());
        let size = listing.size.filter(|&size| size <= LARGEST_FILE).unwrap_or(0);
        let name =
            listing.original_name.as_ref().map_or(String::new(), |name| format!(" ({name})"));
        let node = nodes.gone(root, &path, size, &format!("not found in the asset map{name}"));
        nodes.add_notes(node, notes(id, &entries));
        let listing = Some((entries[0].0, listing.clone()));
        let (is_packing_list, is_gone, document) = (false, false, None);
        assets.push(Asset { id, node, path, is_packing_list, listing, is_gone, document });
    }

    let mut dcp = Dcp { root, package, place, map: map.clone(), packing_lists, assets };
    if joins {
        let used = mapped.iter().flat_map(|it| &it.files).map(|files| files[0]);
        single_volume::merge(nodes, volumes, used, &mut dcp);
    }
    spares.into_iter().for_each(|(name, spare)| nodes.attach_spare(root, &name, spare));
    nodes.state(root, vec![Fact::new("dcp.id", urn(map.id))]);
    dcp
}

/// Tells the sources how to know each volume, and what may be parsed of it once the absent ones have come:
/// the whole of a small file, and the header and index of a track file.
fn prepare_for_leaving(nodes: &Nodes, volumes: &[Volume], mapped: &[Mapped<'_>]) {
    const HEAD: u64 = 1 << 20;
    const TAIL: u64 = 3 << 20;
    let index_files = volumes.iter().flat_map(|volume| &volume.index_files);
    index_files.filter_map(|&file| nodes.file(nodes.follow(file)?)).for_each(Content::bear_witness);
    if mapped.iter().any(|it| it.on_absent_volume) {
        for found in mapped.iter().flat_map(|it| &it.found) {
            let Found::File(content) = found else { continue };
            content.will_parse_later(0, HEAD);
            content.will_parse_later(content.len().saturating_sub(TAIL), TAIL);
        }
    }
}

/// Each asset as it is with a second copy of a volume in place of the first, with a name for it.
fn second_copies(
    nodes: &mut Nodes,
    volumes: &[Volume],
    mapped: &[Mapped<'_>],
    listings: &Listings,
) -> Vec<(String, NodeId)> {
    let mut spares = Vec::new();
    for (volume, &copy) in
        volumes.iter().flat_map(|it| it.copies.iter().map(move |copy| (it, copy)))
    {
        let (mut resolver, mut hashed) = (Resolver::new(nodes, copy, []), HashSet::new());
        for Mapped { asset, found, .. } in mapped {
            let (mut found, mut files) = (found.clone(), Vec::new());
            for (chunk, found) in asset.chunks.iter().zip(&mut found) {
                let own = (chunk.volume == volume.index)
                    .then(|| resolver.find_file(nodes, &Spelling::uri(&chunk.path)));
                for file in own.unwrap_or_default() {
                    nodes.mark(file, Mark::Mapped);
                    nodes.content(file).inspect(|&content| *found = Found::File(content.clone()));
                    files.push(file);
                }
            }
            let (Some(entries), Some(&first)) = (listings.get(&asset.id), files.first()) else {
                continue;
            };
            let listing = &entries[0].2;
            let content = chunks::join(&asset.chunks, &found, listing.size).0;
            let spare = nodes.create(Body::File(content), nodes.meta(first));
            nodes.add_notes(spare, notes(asset.id, entries));
            let name = String::from_utf8_lossy(&whole_path(asset, Some(listing))).into_owned();
            spares.push((format!("{name} (the copy in {})", nodes.location(copy)), spare));
            hashed.extend(files);
        }
        // A copy that stays in the tree shows its other files as unlisted.
        for file in nodes.subtree(copy) {
            let is_long = nodes.file(file).is_some_and(|it| it.len() > 2 * SAMPLE as u64);
            if is_long && !hashed.contains(&file) && nodes.parent(copy).is_none() {
                let text =
                    "it has no checksum, and only its ends were compared with the first copy";
                nodes.error(volume.folder, format!("{}: {text}", nodes.location(file)));
            }
        }
    }
    spares
}

/// A package on one volume is all there, whatever number the map or the index gives that volume.
fn volume_of(volumes: &[Volume], index: u64) -> Option<&Volume> {
    volumes.iter().find(|volume| volume.index == index || !volume.map.has_several_volumes)
}

/// Finds every chunk's file.
fn locate<'a>(nodes: &mut Nodes, volumes: &'a [Volume], place: &str) -> Vec<Mapped<'a>> {
    let (root, map) = (volumes[0].folder, &volumes[0].map);
    let paths = || map.chunks().map(|chunk| Spelling::uri(&chunk.path));
    let mut resolvers: HashMap<_, _> =
        volumes.iter().map(|it| (it.folder, Resolver::new(nodes, it.folder, paths()))).collect();
    let (mut all, mut seen) = (Vec::new(), HashSet::new());
    for asset in &map.assets {
        if !seen.insert(asset.id) {
            nodes
                .warn(root, format!("{place}: {} is mapped twice; the first holds", urn(asset.id)));
            continue;
        }
        if asset.chunks.is_empty() || asset.chunks.iter().any(|chunk| chunk.path.is_empty()) {
            nodes.error(root, format!("{place}: asset {} has an empty Path", urn(asset.id)));
        }
        let mut mapped =
            Mapped { asset, found: Vec::new(), files: Vec::new(), on_absent_volume: false };
        for chunk in &asset.chunks {
            let volume = volume_of(volumes, chunk.volume);
            let Some(resolver) = volume.and_then(|volume| resolvers.get_mut(&volume.folder)) else {
                mapped.on_absent_volume = true;
                mapped.found.push(Found::Elsewhere(chunk.volume));
                continue;
            };
            let files = resolver.find_file(nodes, &Spelling::uri(&chunk.path));
            mapped.found.push(match files.first().and_then(|&file| nodes.content(file)) {
                Some(content) => Found::File(content.clone()),
                None if !map.has_several_volumes && asset.chunks.len() == 1 => {
                    Found::Absent("not found".into())
                }
                None => Found::Absent(format!(
                    "not found: \"{}\" is not on volume {}",
                    chunk.path, chunk.volume
                )),
            });
            files.iter().for_each(|&file| nodes.mark(file, Mark::Mapped));
            mapped.files.extend(Some(files).filter(|files| !files.is_empty()));
        }
        if !asset.chunks.is_empty() {
            all.push(mapped);
        }
    }
    for resolver in volumes.iter().filter_map(|volume| resolvers.remove(&volume.folder)) {
        resolver.report(nodes, place);
    }
    all
}

/// Reads the assets flagged as packing lists, then any other unlisted asset that proves to be one.
fn read_packing_lists(
    nodes: &mut Nodes,
    root: NodeId,
    mapped: &[Mapped<'_>],
    place: &str,
) -> (Vec<(Uuid, PackingList)>, HashSet<Uuid>, Listings) {
    let (mut lists, mut ids, mut listings) = (Vec::new(), HashSet::new(), Listings::new());
    let (flagged, others): (Vec<_>, Vec<_>) =
        mapped.iter().partition(|it| it.asset.is_packing_list);
    for mapped in flagged.into_iter().chain(others) {
        let asset = mapped.asset;
        if !asset.is_packing_list && listings.contains_key(&asset.id) {
            continue;
        }
        let content: Content = chunks::join(&asset.chunks, &mapped.found, None).0;
        if !asset.is_packing_list && xml::sniff(&content).as_deref() != Some("PackingList") {
            continue;
        }
        ids.insert(asset.id);
        let name = String::from_utf8_lossy(&whole_path(asset, None)).into_owned();
        let parsed = match content.absence() {
            Some(absence) => Err(anyhow::anyhow!(absence)),
            None => xml::parse(&content, PackingList::read),
        };
        let list = match parsed {
            Ok(parsed) => parsed.reported(nodes, root, mapped.files[0][0]),
            Err(cause) => {
                let text = format!(
                    "the packing list {name} cannot be read, so its assets cannot be checked"
                );
                nodes.error(root, format!("{place}: {text}: {cause:#}"));
                nodes.mark(root, Mark::Unindexed);
                continue;
            }
        };
        let origin: Arc<str> = format!("packing list {name}").into();
        for listing in &list.assets {
            let entries = listings.entry(listing.id).or_default();
            if let Some((.., earlier)) = entries.last().filter(|(list, ..)| *list == lists.len()) {
                nodes.warn(root, format!("{origin} lists {} twice", urn(listing.id)));
                if earlier == listing {
                    continue;
                }
            }
            entries.push((lists.len(), origin.clone(), listing.clone()));
        }
        lists.push((asset.id, list));
    }
    if ids.is_empty() {
        nodes.error(root, format!("{place}: it names no packing list, so nothing can be checked"));
    }
    (lists, ids, listings)
}

fn notes(id: Uuid, entries: &[(usize, Arc<str>, Listing)]) -> Notes {
    let first = entries.first().map(|(.., listing)| listing);
    Notes {
        claims: entries.iter().flat_map(|(_, origin, listing)| listing.claims(origin)).collect(),
        facts: Fact::known([
            ("dcp.id", Some(urn(id))),
            ("dcp.type", first.and_then(|listing| listing.media_type.clone())),
            ("dcp.annotation", first.and_then(|listing| listing.annotation.clone())),
        ]),
    }
}

/// The path of an asset once it is whole. One in chunks takes its OriginalFileName, else its
/// chunks' common stem, else its UUID, in the folder that its chunks share.
fn whole_path(asset: &MapAsset, listing: Option<&Listing>) -> Vec<u8> {
    fn common<'a>(mut parts: impl Iterator<Item = &'a [u8]>) -> Option<&'a [u8]> {
        parts.next().filter(|first| !first.is_empty() && parts.all(|part| part == *first))
    }
    fn split(path: &[u8]) -> (&[u8], &[u8]) {
        path.split_at(memchr::memrchr(b'/', path).map_or(0, |slash| slash + 1))
    }
    let paths: Vec<_> =
        asset.chunks.iter().map(|chunk| Spelling::uri(&chunk.path).path()).collect();
    if let [only] = &paths[..] {
        return if only.is_empty() { urn(asset.id).into() } else { only.clone() };
    }
    let names = || paths.iter().map(|path| split(path).1);
    let original = listing.and_then(|it| it.original_name.as_ref()?.rsplit(['/', '\\']).next());
    let uuid = asset.id.to_string();
    let name = (original.map(str::as_bytes).filter(|name| crate::tree::is_usable_name(name)))
        .or_else(|| common(names()))
        .or_else(|| common(names().map(crate::tree::stem)))
        .unwrap_or(uuid.as_bytes());
    [common(paths.iter().map(|path| split(path).0)).unwrap_or_default(), name].concat()
}

/// Describes the package, and reports the volumes that are absent.
fn describe(
    nodes: &mut Nodes,
    volumes: &[Volume],
    lists: &[(Uuid, PackingList)],
    presentation: Presentation,
) -> Package {
    let lists = || lists.iter().map(|(_, list)| list);
    let (root, map) = (volumes[0].folder, &volumes[0].map);
    let mut package =
        Package::new(root, if lists().any(PackingList::is_imf) { "imf" } else { "dcp" });
    package.id = Some(urn(map.id));
    package.name = lists().find_map(|list| list.annotation.clone()).or(map.annotation.clone());
    package.describe("flavour", if map.is_interop() { "Interop" } else { "SMPTE" }.to_owned());
    package.describe("creator", map.creator.clone());
    package.describe("issuer", map.issuer.clone());
    lists().for_each(|list| package.describe("packing list", urn(list.id)));

    // Volumes are of one set if their maps have the same Id and the same assets.
    let assets: Vec<u8> = map.assets.iter().flat_map(|asset| asset.id.into_bytes()).collect();
    let set = format!("dcp {}", Uuid::new_v5(&map.id, &assets));
    let is_spanned = map.has_several_volumes && presentation == Presentation::Joined;
    let needed: BTreeSet<_> = map.chunks().map(|chunk| chunk.volume).collect();
    let given = volumes.iter().map(|volume| volume.index).filter(|_| map.has_several_volumes);
    for index in needed.iter().copied().chain(given).collect::<BTreeSet<_>>() {
        let source = volume_of(volumes, index).map(|volume| nodes.location(volume.folder));
        let (place, count) = (nodes.location(root), map.volume_count.max(index));
        let complaint =
            source.is_none().then(|| format!("{place}: volume {index} of {count} was not given"));
        complaint.iter().for_each(|text| nodes.error(root, text.clone()));
        let id = is_spanned.then(|| PartId { package: set.clone(), number: index });
        package.parts.push(Part {
            name: format!("volume {index}"),
            source,
            id,
            complaint,
            is_medium: true,
            ..Part::default()
        });
    }
    package
}
