//! Random trees, packed or built in random forms, and then damaged.

use std::ops::Range;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};

use super::builder::*;
use super::pack::{assert_conforms, lay_out, written};
use super::*;

/// Few names, so that one version's file is often the next one's folder or symlink.
fn items() -> impl Strategy<Value = BTreeMap<String, Item>> {
    let path = vec(select(&["a", "b & c", "é", "d.mxf"][..]), 1..4).prop_map(|it| it.join("/"));
    let item = prop_oneof![
        6 => (0..3_u64, select(&[0, 1, 511, 512, 4096, 5000, 20_000][..])).prop_map(|(seed, len)| file(seed, len)),
        3 => (any::<u64>(), 0..9000_usize).prop_map(|(seed, len)| file(seed, len)),
        1 => Just(Item::Folder),
        1 => select(&["a", "../x", "/abs"][..]).prop_map(|to| Item::Link(to.into())),
        1 => Just(()).prop_map(|()| Item::File(film().whole().bytes)),
    ];
    (vec((path, item), 0..10), any::<u64>()).prop_map(|(mut items, seed)| {
        items.push(("last".into(), file(seed, 700)));
        Object::new(items).items
    })
}

fn chunk() -> impl Strategy<Value = u64> {
    prop_oneof![select(&[1, 7, 512, 696, 4096][..]), 1..3000_u64]
}

prop_compose! {
    fn object()(
        items in items(),
        chunk in chunk(),
        spans in vec(any::<(Index, Index)>(), 0..4),
        positions in select(&POSITIONS[..]),
        header in select(&[Detail::Full, Detail::Full, Detail::Sizes, Detail::Names, Detail::Nothing][..]),
        root in select(&[Some("/"), Some("Top"), None][..]),
        byte_order in select(&[ByteOrder::LittleEndian, ByteOrder::Rfc4122, ByteOrder::Microsoft][..]),
        sealing in select(&["MD5", "CRC64 XZ"][..]),
        (pads_exact_fit, is_2014, has_stop, has_metadata) in any::<(bool, bool, bool, bool)>(),
    ) -> Object {
        let files: Vec<_> = items.iter().filter_map(|(path, item)| match item {
            Item::File(bytes) => Some((path, (bytes.len() as u64).div_ceil(chunk).max(1))),
            _ => None,
        }).collect();
        let mut spans: Vec<_> = spans.iter().map(|(which, at)| {
            let (path, chunks) = *which.get(&files);
            (path.clone(), at.index(chunks as usize) as u64 * chunk)
        }).collect();
        spans.sort();
        spans.dedup();
        Object {
            chunk, spans, positions, header, root, byte_order, sealing, pads_exact_fit, is_2014,
            stop: has_stop.then_some(STOP),
            extras: has_metadata.then(|| (METADATA, "notes", b"<a/>".to_vec())).into_iter().collect(),
            ..Object::new(items)
        }
    }
}

/// Asserts that no file reads wrongly, and that each reads whose bytes and description are outside
/// the `lost` range of the fragment `hit`.
fn assert_recovers(object: &Object, fragments: &[Fragment], hit: usize, lost: Range<usize>) {
    let survives = |nth, range: &Range<usize>| {
        nth != hit || range.end <= lost.start || lost.end <= range.start
    };
    let has = |what: &str| {
        let mut all = fragments.iter().enumerate();
        all.any(|(nth, it)| {
            it.containers.iter().any(|it| (it.0 == what || it.2 == what) && survives(nth, &it.1))
        })
    };
    let is_stored = |path: &str| {
        let mut all = fragments.iter().enumerate();
        all.all(|(nth, it)| it.files.iter().all(|it| it.0 != path || survives(nth, &it.1)))
    };
    let has_tree = has(FOOTER) || object.header == Detail::Full && has(HEADER);
    let saved = Saved::new(fragments);
    let (mount, model) = (saved.mount(), object.model());
    let shown = snapshot(&mount.root);
    let context = format!("fragment {hit} lost {lost:?}\n{}", mount.warnings);
    assert!(shown.keys().all(|path| model.contains_key(path)), "{shown:?}\n{context}");
    let mut is_whole = true;
    for (path, right) in model.iter().filter(|(_, it)| **it != Found::Folder) {
        let (found, is_file) = (shown.get(path), matches!(right, Found::File(..)));
        is_whole &= found == Some(right);
        if is_stored(path) && (has_tree || has(path)) {
            assert_eq!(found, Some(right), "{path}: {context}");
            assert!(!is_file || mount.verify(path) == "verified", "{path}: {context}");
        } else if found.is_some_and(|found| found != right) {
            assert_eq!(mount.verify(path), "missing", "{path}: {context}");
        }
    }
    assert!(is_whole || mount.verify("") != "verified", "{context}");
}

proptest! {
    #![proptest_config(seeded(24))]

    #[test]
    fn packed_versions_equal_their_trees(
        versions in vec((items(), chunk(), proptest::option::of(0..30_000_u64)), 1..4),
    ) {
        let dir = scratch();
        let (source, mut all, mut models) = (dir.path().join("source"), Vec::new(), Vec::new());
        for (nth, (items, chunk, span)) in versions.iter().enumerate() {
            lay_out(&source, items);
            let span = span.map(|extra| 24_000 + 8 * chunk + extra);
            let mut options = vec![format!("--chunk-size={chunk}")];
            options.extend(span.map(|span| format!("--span={span}")));
            options.extend(all.iter().map(|path: &PathBuf| format!("--update={}", path.display())));
            let files = written(reelfs!("axf", "pack", source, dir.path().join(format!("v{nth}.axf")); options));
            assert_conforms(&files, &source);
            prop_assert!(files.iter().all(|it| it.metadata().unwrap().len() <= span.unwrap_or(u64::MAX)));
            all.extend(files);
            models.push(snapshot(&source));
        }
        let mount = mount!("--view", "versions"; &all);
        for (version, model) in (1..).zip(&models) {
            assert_shows(&mount, &format!("{version}"), model);
        }
        reelfs!("verify"; &all).ok();
    }
}

proptest! {
    #![proptest_config(seeded(64))]

    #[test]
    fn an_object_in_any_form_equals_its_tree(object in object(), is_one_image: bool) {
        let fragments = object.build();
        let parts: Vec<_> = fragments.iter().map(|it| &it.bytes[..]).collect();
        let saved = if is_one_image { Saved::image(&parts) } else { Saved::new(&fragments) };
        assert_shows(&saved.mount(), "", &object.model());
        saved.verify().ok();
    }

    #[test]
    fn one_ruined_container_loses_no_file(object in object(), at: (Index, Index), how in 0..3) {
        let mut fragments = object.build();
        let hit = at.0.index(fragments.len());
        let lost = at.1.get(&fragments[hit].containers).1.clone();
        let bytes = &mut fragments[hit].bytes[lost.clone()];
        match how {
            0 => bytes.fill(0),
            1 => bytes.copy_from_slice(&noise(1, lost.len())),
            _ => bytes[at.0.index(160)] ^= 4,
        }
        assert_recovers(&object, &fragments, hit, lost);
    }

    #[test]
    fn a_cut_loses_only_what_lay_past_it(mut object in object(), at: (Index, Index)) {
        // Without sizes, nothing tells a nested object from the next one, and it is shown apart.
        if matches!(object.header, Detail::Names | Detail::Nothing) {
            for item in object.items.values_mut() {
                if let Item::File(bytes) = item {
                    *bytes = noise(1, bytes.len());
                }
            }
        }
        let mut fragments = object.build();
        let hit = at.0.index(fragments.len());
        let (least, len) = (fragments[hit].range(HEADER).end, fragments[hit].bytes.len());
        let cut = least + at.1.index(len - least);
        fragments[hit].bytes.truncate(cut);
        assert_recovers(&object, &fragments, hit, cut..len);
    }
}
