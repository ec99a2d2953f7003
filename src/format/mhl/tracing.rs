//! Follows each file through a history's generations and renames (§5.3.3).

use std::collections::{BTreeMap, HashSet};

use super::{Generation, History, Lineage, Record};

/// The lineages so far, by their paths at the time.
type Known = BTreeMap<String, Lineage>;

impl History {
    /// Works out `lineages`. Call it once it is settled which generations are in doubt.
    pub(super) fn trace(&mut self) {
        let mut known = Known::new();
        for (place, generation) in (0..).zip(&self.generations) {
            let records = &generation.manifest.records;
            if generation.doubt.is_none() {
                self.rename(&mut known, records);
            }
            for (index, record) in (0..).zip(records).filter(|(_, record)| !record.is_of_root()) {
                known.entry(record.path.clone()).or_default().add(record, (place, index));
            }
        }
        self.lineages =
            known.into_iter().map(|(path, lineage)| Lineage { path, ..lineage }).collect();
    }

    /// Applies one generation's renames, all at once, since two files may have swapped names.
    fn rename(&self, known: &mut Known, records: &[Record]) {
        let moves = self.moves(known, records).into_iter();
        let moved: Vec<_> =
            moves.filter_map(|(from, to)| Some((known.remove(&from)?, to))).collect();
        for (lineage, paths) in moved {
            paths.into_iter().for_each(|path| known.entry(path).or_default().absorb(&lineage));
        }
    }

    /// The new paths of each path that a generation renames.
    fn moves(&self, known: &Known, records: &[Record]) -> BTreeMap<String, Vec<String>> {
        let vacated: HashSet<_> =
            records.iter().filter_map(|it| it.previous_path.as_ref()).collect();
        // Some tools say previousPath again in later generations (against §5.6.6).
        let is_repeat = |record: &Record| {
            let latest =
                known.get(&record.path).and_then(|lineage| self.records(lineage).next_back());
            latest.is_some_and(|(_, latest)| latest.previous_path == record.previous_path)
                && !vacated.contains(&record.path)
        };
        let mut renames: Vec<_> = (records.iter())
            .filter_map(|record| Some((record.previous_path.as_ref()?, record)))
            .filter(|(_, record)| !is_repeat(record))
            .collect();
        // Longer paths come later, so that a file's own rename overrides its folder's.
        renames.sort_by_key(|(from, _)| from.len());
        let mut moves: BTreeMap<String, Vec<String>> = BTreeMap::new();
        for (from, record) in renames.iter().filter(|(_, record)| record.is_folder) {
            for (inside, _) in known.range(format!("{from}/")..format!("{from}0")) {
                moves.insert(
                    inside.clone(),
                    vec![format!("{}{}", record.path, &inside[from.len()..])],
                );
            }
        }
        renames.iter().for_each(|(from, _)| drop(moves.remove(*from)));
        for (from, record) in renames {
            moves.entry(from.clone()).or_default().push(record.path.clone());
        }
        moves
    }

    pub fn records<'a>(
        &'a self,
        lineage: &'a Lineage,
    ) -> impl DoubleEndedIterator<Item = (&'a Generation, &'a Record)> {
        lineage.entries.iter().map(|&(generation, record)| {
            let generation = &self.generations[generation as usize];
            (generation, &generation.manifest.records[record as usize])
        })
    }
}
