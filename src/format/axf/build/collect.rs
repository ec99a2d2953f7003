//! Sorts objects into Collected Sets (§9.1).

use std::collections::BTreeMap;

use uuid::Uuid;

use super::set::Set;
use crate::format::axf::find::survey::Survey;
use crate::format::axf::join::assemble::join_objects;
use crate::format::axf::join::object::Object;
use crate::format::opening::ScanProgress;

/// The sets that the surveys' fragments make up.
pub(crate) fn assemble(surveys: &mut [Survey], progress: ScanProgress<'_>) -> Vec<Set> {
    let objects = join_objects(surveys, progress);
    let mut by_set: BTreeMap<Uuid, Vec<Object>> = BTreeMap::new();
    objects.into_iter().for_each(|object| by_set.entry(object.set()).or_default().push(object));
    let mut sets: Vec<_> = by_set.into_values().flat_map(|it| collect(it, surveys)).collect();
    sets.sort_by_key(|set| (set.sources().next(), set.members[0].chain.first().start));
    sets
}

/// Makes a set of objects that name the same one. Rivals for one version each stand apart.
fn collect(mut objects: Vec<Object>, surveys: &[Survey]) -> Vec<Set> {
    objects.sort_by_key(|object| (object.sequence(), object.damage.len()));
    let is_collected = objects.iter().any(|object| object.sequence() != objects[0].sequence());
    let (mut members, mut remarks, mut apart) = (Vec::<Object>::new(), Vec::new(), Vec::new());
    let mut copies = Vec::new();
    for object in objects {
        let version = object.sequence();
        let Some(kept) = members.last().filter(|kept| kept.sequence() == version) else {
            members.push(object);
            continue;
        };
        let both = format!("{} and {}", kept.chain.first().place, object.chain.first().place);
        if is_collected && kept.record.uuid == object.record.uuid {
            remarks.push(format!(
                "{both} are copies of one object; the first is shown, and both are checked"
            ));
            copies.push(object);
            continue;
        }
        if is_collected {
            remarks.push(format!(
                "{both} both claim to be version {version}; the second is shown apart"
            ));
        }
        apart.push(Set::new(vec![object], Vec::new(), Vec::new(), surveys));
    }
    apart.insert(0, Set::new(members, copies, remarks, surveys));
    apart
}
