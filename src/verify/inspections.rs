//! What folders' inspections have found, for as long as what they read stays unchanged.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::storage::Access;
use crate::tree::{Inspection, Severity};

type Found = Vec<(Severity, String)>;

pub(super) fn has_errors(found: &Found) -> bool {
    found.iter().any(|(severity, _)| severity.is_error())
}

struct Findings {
    /// The version of what was read; `None` if it was not there.
    version: Option<u64>,
    problems: Found,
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
    pub fn problems(&self, inspection: &Arc<dyn Inspection>) -> Option<Found> {
        let findings = self.0.lock().get(&key(inspection)).cloned()?;
        (findings.version == version(inspection)).then(|| findings.problems.clone())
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
        } else if self.problems(inspection).is_some_and(|found| !has_errors(&found)) {
            return;
        }
        let stamp = inspection.content().stamp().ok();
        stamp.inspect(super::check::wait_until_settled);
        let problems =
            inspection.run(if afresh { Access::Medium } else { Access::Check }, is_wanted);
        if is_wanted() {
            problems.iter().for_each(|(severity, text)| log::info!("{}: {text}", severity.name()));
            self.keep(inspection, stamp.map(|stamp| stamp.version), problems);
        }
    }

    /// Records that it could not be made.
    pub fn fail(&self, inspection: &Arc<dyn Inspection>, why: String) {
        self.keep(inspection, version(inspection), vec![(Severity::Error, why)]);
    }

    fn keep(&self, inspection: &Arc<dyn Inspection>, version: Option<u64>, problems: Found) {
        self.0.lock().insert(key(inspection), Arc::new(Findings { version, problems }));
    }
}
