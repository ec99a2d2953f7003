//! Sorts the fragments of all sources into objects.

use std::collections::{BTreeMap, HashMap, HashSet};

use uuid::Uuid;

use super::object::Object;
use crate::format::axf::container::Kind;
use crate::format::axf::find::fragment::Fragment;
use crate::format::axf::find::survey::Survey;
use crate::format::axf::find::walk::Depth;
use crate::format::opening::ScanProgress;

/// Joins what the surveys found. A survey may be made again, deeper, if its ends prove unreliable.
pub(crate) fn join_objects(surveys: &mut [Survey], progress: ScanProgress<'_>) -> Vec<Object> {
    let objects = loop {
        let (objects, doubted) = join_fragments(surveys);
        if doubted.is_empty() {
            break objects;
        }
        for index in doubted {
            let survey = &mut surveys[index];
            *survey = Survey::new(&survey.source, &survey.place, Depth::Every, progress);
        }
    };
    check_indexes(surveys, &objects);
    objects
}

/// Also gives the sources that must be surveyed in full before their objects can be had.
fn join_fragments(surveys: &[Survey]) -> (Vec<Object>, HashSet<usize>) {
    let mut indexes = HashMap::new();
    for survey in surveys.iter().rev() {
        indexes.extend(survey.medium.indexed.iter().filter_map(|it| Some((it.uuid?, survey))));
    }
    let indexed = |uuid| indexes.get(&uuid).and_then(|it| it.medium.catalogue_of(&it.source, uuid));
    let (mut objects, mut doubted) = (Vec::new(), HashSet::new());
    for fragments in by_uuid(surveys).into_values() {
        // Files with one UUID are copies, each to be shown and checked, unless the object is spanned.
        let is_spanned = fragments.iter().any(Fragment::is_spanned);
        let (copies, joined): (Vec<_>, Vec<_>) =
            fragments.into_iter().partition(|it| !is_spanned || it.is_whole());
        let groups = copies.into_iter().map(|copy| vec![copy]).chain(by_name(joined));
        for group in groups.filter(|group| !group.is_empty()) {
            let shallow: Vec<_> =
                group.iter().filter(|it| !it.walked).map(|it| it.source_index).collect();
            match Object::new(group, &indexed) {
                Ok(object) => objects.push(object),
                Err(_) => doubted.extend(shallow),
            }
        }
    }
    (objects, doubted)
}

/// Parts the fragments of one UUID by their ObjectName, if they are of more than one copy: "Copy
/// As" keeps an object's UUID under a new name.
fn by_name(fragments: Vec<Fragment>) -> Vec<Vec<Fragment>> {
    let mut numbers = HashSet::new();
    if fragments.iter().filter_map(Fragment::number).all(|number| numbers.insert(number)) {
        return vec![fragments];
    }
    let pairs =
        |it: &Fragment| [&it.entry, &it.exit].map(|link| link.as_ref()?.pair).into_iter().flatten();
    let named = fragments.iter().filter_map(|it| Some((it, it.name.clone()?)));
    let names: BTreeMap<_, _> =
        named.flat_map(|(it, name)| pairs(it).map(move |pair| (pair, name.clone()))).collect();
    let mut groups = BTreeMap::<_, Vec<_>>::new();
    for fragment in fragments {
        let told = || pairs(&fragment).find_map(|pair| names.get(&pair)).or(names.values().next());
        groups.entry(fragment.name.as_ref().or_else(told).cloned()).or_default().push(fragment);
    }
    groups.into_values().collect()
}

/// All fragments, each told its source and medium.
fn by_uuid(surveys: &[Survey]) -> BTreeMap<Uuid, Vec<Fragment>> {
    let has_xml = |it: &Fragment| it.find(Kind::Header).or(it.find(Kind::Footer)).is_some();
    let all = || surveys.iter().flat_map(|survey| &survey.fragments);
    let listed = surveys.iter().flat_map(|it| &it.medium.indexed).filter_map(|it| it.uuid);
    let known: HashSet<_> =
        all().filter(|it| has_xml(it)).map(|it| it.uuid).chain(listed).collect();
    let (mut sorted, lone_label) = (BTreeMap::<_, Vec<_>>::new(), lone_label(surveys));
    for (source_index, survey) in surveys.iter().enumerate() {
        for mut fragment in survey.fragments.iter().cloned() {
            // Without its XML it knows only the bytes of its UUID, whose order others can tell.
            let mut readings = fragment.id.readings().into_iter().map(|(uuid, _)| uuid);
            let told = readings.find(|uuid| known.contains(uuid));
            fragment.uuid = told.filter(|_| !has_xml(&fragment)).unwrap_or(fragment.uuid);
            fragment.source_index = source_index;
            fragment.medium = survey.medium.label.as_ref().or(lone_label).cloned();
            sorted.entry(fragment.uuid).or_default().push(fragment);
        }
    }
    sorted
}

/// `dd` puts a tape's label in files of its own, which name the medium only if it is the only one.
fn lone_label(surveys: &[Survey]) -> Option<&String> {
    let (with_objects, without): (Vec<_>, Vec<_>) = surveys.iter().partition(|it| it.has_objects());
    let labels: HashSet<_> = without.iter().filter_map(|it| it.medium.label.as_ref()).collect();
    labels.iter().next().copied().filter(|_| labels.len() == 1 && with_objects.len() == 1)
}

/// Holds each Object Index to what was really found (§7.3).
fn check_indexes(surveys: &mut [Survey], objects: &[Object]) {
    let is_tape: Vec<_> =
        surveys.iter().map(|it| it.medium.is_labelled() && it.has_objects()).collect();
    let mut found = HashMap::<_, Vec<_>>::new();
    for Object { record, chain, .. } in objects {
        let sightings = chain.all().map(|it| (it.source_index, &record.catalogue.identity));
        found.entry(record.uuid).or_default().extend(sightings);
    }
    for (own, survey) in surveys.iter_mut().enumerate() {
        for listed in &survey.medium.indexed {
            let Some(uuid) = listed.uuid else { continue };
            let name =
                listed.name.as_ref().map_or(uuid.to_string(), |name| format!("{name} ({uuid})"));
            // An object on another tape does not make up for one that this tape has lost.
            let counts = |it: &&(usize, _)| it.0 == own || !is_tape[own] || !is_tape[it.0];
            match found.get(&uuid).and_then(|all| all.iter().find(counts)).map(|it| it.1) {
                Some(real)
                    if real
                        .footer_position
                        .zip(listed.footer_position)
                        .is_some_and(|(a, b)| a != b) =>
                {
                    survey.remarks.push(format!(
                        "the Object Index disagrees with the footer of {name}; the footer holds"
                    ));
                }
                Some(_) => {}
                None => survey
                    .damage
                    .push(format!("the Object Index lists {name}, which was not found")),
            }
        }
    }
}
