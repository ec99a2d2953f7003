//! What folders' inspections have found, for as long as what they read stays unchanged.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::tree::Inspection;

struct Findings {
    /// The version of what was read; `None` if it was not there.
    version: Option<u64>,
    errors: Vec<String>,
}

/// By the address of the inspection, which a view may give to several folders.
#[derive(Default)]
pub(super) struct Inspections(Mutex<HashMap<usize, Arc<Findings>>>);

fn key(inspection: &Arc<dyn Inspection>) -> usize {
    Arc::as_ptr(inspection).addr()
}

fn version(inspection: &Arc<dyn Inspection>) -> Option<u64> {
    inspection.content().stamp().ok().map(|stamp| stamp.version)
}

impl Inspections {
    /// `None` if it has not been made since its source last changed.
    pub fn errors(&self, inspection: &Arc<dyn Inspection>) -> Option<Vec<String>> {
        let findings = self.0.lock().get(&key(inspection)).cloned()?;
        (findings.version == version(inspection)).then(|| findings.errors.clone())
    }

    /// Makes it, unless it has passed. One that failed is made again, since a read error may pass.
    pub fn make(
        &self,
        inspection: &Arc<dyn Inspection>,
        afresh: bool,
        is_wanted: &dyn Fn() -> bool,
    ) {
        if afresh {
            inspection.content().forget();
        } else if self.errors(inspection).is_some_and(|errors| errors.is_empty()) {
            return;
        }
        let stamp = inspection.content().stamp().ok();
        stamp.inspect(super::check::wait_until_settled);
        let errors = inspection.run(is_wanted);
        if is_wanted() {
            errors.iter().for_each(|error| log::error!("{error}"));
            self.keep(inspection, stamp.map(|stamp| stamp.version), errors);
        }
    }

    /// Records that it could not be made.
    pub fn fail(&self, inspection: &Arc<dyn Inspection>, why: String) {
        self.keep(inspection, version(inspection), vec![why]);
    }

    fn keep(&self, inspection: &Arc<dyn Inspection>, version: Option<u64>, errors: Vec<String>) {
        self.0.lock().insert(key(inspection), Arc::new(Findings { version, errors }));
    }
}
