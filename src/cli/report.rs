//! `--report`: the file that the page goes into.
//!
//! It is written twice. At the start it says that the run did not finish, so that a run which is
//! killed or cannot go on never leaves an earlier run's pass in its place.

mod page;

use std::ffi::OsString;
use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use jiff::Timestamp;

use super::results::Results;
use super::sources::shown;
use crate::discover::real_sources;
use crate::ops::{keep_out_of, real_path};
use crate::storage::{Existing, Folder, source_name, without_secrets};
use page::{GENERATOR, Run};

pub(super) struct Report {
    folder: Folder,
    name: OsString,
    run: Run,
}

impl Report {
    /// `task` is what the page is a report of.
    pub fn begin(path: &Path, task: &'static str, sources: &[PathBuf]) -> Result<Self> {
        // A source that is not there is refused later, and the page must then say so.
        keep_out_of(&real_sources(sources).unwrap_or_else(|_| sources.into()), path)?;
        let real = real_path(path)?;
        let mut head = Vec::new();
        if let Ok(metadata) = real.metadata() {
            let read =
                metadata.is_file().then(|| File::open(&real)?.take(1024).read_to_end(&mut head));
            let is_free = read.is_some_and(|it| it.is_ok())
                && (head.is_empty() || String::from_utf8_lossy(&head).contains(GENERATOR));
            ensure!(
                is_free,
                "{} exists and is not a report; give --report another name",
                path.display()
            );
        }
        let (parent, name) =
            real.parent().zip(real.file_name()).context("--report needs a file's name")?;
        let run = Run {
            task,
            started: Timestamp::now(),
            host: rustix::system::uname().nodename().to_string_lossy().into(),
            arguments: std::env::args_os()
                .skip(1)
                .map(|it| without_secrets(&shown(it.as_ref())))
                .collect(),
            sources: sources.iter().map(|it| source_name(it)).collect(),
        };
        let report = Self { folder: Folder::create(parent)?, name: name.into(), run };
        report
            .write(page::unfinished(&report.run, "The run was stopped, or is still going on."))?;
        Ok(report)
    }

    /// Gives the status of `work`, and has the page say why if it could not run.
    pub fn around(
        this: Option<Self>,
        work: impl FnOnce(Option<&Self>) -> Result<u8>,
    ) -> Result<u8> {
        work(this.as_ref()).inspect_err(|cause| {
            // The first error is the one to tell.
            let _ = this.as_ref().map(|it| {
                it.write(page::unfinished(&it.run, &without_secrets(&format!("{cause:#}"))))
            });
        })
    }

    /// `closing` are the lines that the command ends with, the weightiest last.
    pub fn finish(
        &self,
        results: &Results<'_>,
        has_passed: bool,
        closing: &[String],
    ) -> Result<()> {
        self.write(page::finished(&self.run, results, has_passed, closing))
    }

    fn write(&self, page: String) -> Result<()> {
        self.folder.write(&self.name, page.as_bytes(), Existing::Replace)?;
        self.folder.sync()
    }
}
