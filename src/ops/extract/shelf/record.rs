//! What is kept of one part from one run to the next: `record.json` and `data`, in a folder of their own.
//!
//! It is a stored format, which `docs/spanning.md` describes. A record is whole or is not there, since its
//! folder gets its name last.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::fs;
use std::io::{self, BufWriter, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, percent_encode};
use serde_json::{Value, json};

use super::Fates;
use crate::digest::{Algorithm, Hasher};
use crate::discover::{Dock, Entry, EntryKind, Homes, Unit};
use crate::storage::{Access, Carrier, Content, Existing, Folder, Held, LocalFile, Span, Staged};
use crate::tree::{Mark, Meta, PartId, Tree, is_usable_name};

const VERSION: u64 = 1;
const RECORD: &str = "record.json";
const DATA: &str = "data";
const LARGEST: u64 = 2 << 30;
const ESCAPED: &AsciiSet = &CONTROLS.add(b'%');

pub(super) struct Record {
    pub path: PathBuf,
    pub parts: Vec<PartId>,
    value: Value,
}

fn text(path: &[u8]) -> String {
    percent_encode(path, ESCAPED).to_string()
}

fn bytes(text: &Value) -> Option<Vec<u8>> {
    Some(percent_decode_str(text.as_str()?).collect())
}

/// A path that stays inside the folder that it counts from.
fn inner_path(text: &Value) -> Option<Vec<u8>> {
    bytes(text).filter(|path| path.split(|&byte| byte == b'/').all(is_usable_name))
}

fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

fn file_at(path: PathBuf) -> Option<Content> {
    let metadata = path.symlink_metadata().ok()?;
    LocalFile::content(path, &metadata)
}

/// Gives `each` the blocks of `content`, and then their XXH128.
fn pass(
    content: &Content,
    access: Access,
    mut each: impl FnMut(&[u8]) -> io::Result<()>,
) -> io::Result<String> {
    const BLOCK: u64 = 1 << 20;
    let (mut hasher, mut buffer) = (Hasher::new(Algorithm::Xxh128), Vec::new());
    for offset in (0..content.len()).step_by(BLOCK as usize) {
        buffer.resize((content.len() - offset).min(BLOCK) as usize, 0);
        content.read_at(&mut buffer, offset, access)?;
        hasher.update(&buffer);
        each(&buffer)?;
    }
    Ok(hasher.finish().to_string())
}

/// Reading.
impl Record {
    /// `None` if it is ruined, in which case its part is simply needed again.
    pub fn read(path: &Path) -> Result<Option<Self>> {
        let content = file_at(path.join(RECORD)).filter(|it| it.len() <= LARGEST);
        let value = content
            .and_then(|it| {
                serde_json::from_slice::<Value>(&it.bytes(0, it.len() as usize).ok()?).ok()
            })
            .unwrap_or_default();
        let version = value["version"].as_u64().unwrap_or(0);
        ensure!(
            version <= VERSION,
            "{}: a later reelfs wrote it, in version {version} of its format; go on with that one",
            path.display()
        );
        let part = |it: &Value| {
            Some(PartId { package: it["package"].as_str()?.into(), number: it["number"].as_u64()? })
        };
        let parts = items(&value["parts"])
            .map(part)
            .collect::<Option<Vec<_>>>()
            .filter(|it| !it.is_empty() && version > 0);
        let (record, data) =
            (parts.map(|parts| Self { path: path.into(), parts, value }), file_at(path.join(DATA)));
        let is_there = |range: &Value| {
            range["index"] != true || Self::content_of(range, data.as_ref(), path).is_some()
        };
        let record = record.filter(|it| it.ranges().all(is_there));
        if record.is_none() {
            log::warn!(
                "{}: it is damaged, so the part that it was of is needed again",
                path.display()
            );
        }
        Ok(record)
    }

    pub fn tell_homes(&self, homes: &mut Homes) {
        let all = self.value["homes"].as_object().into_iter().flatten();
        let home = |path: &Value| if path == "" { Some(Vec::new()) } else { inner_path(path) };
        homes.paths.extend(all.filter_map(|(package, path)| Some((package.clone(), home(path)?))));
        homes.has_shared_root |= self.value["shared_root"] == true;
    }

    fn ranges(&self) -> impl Iterator<Item = &Value> {
        items(&self.value["entries"]).flat_map(|entry| items(&entry["ranges"]))
    }

    /// The paths in the destination of the files that were copied from it.
    pub fn copies(&self) -> impl Iterator<Item = Vec<u8>> {
        self.ranges().filter_map(|range| inner_path(&range["copy"]))
    }

    /// The bytes of a range, unless they have gone or changed.
    fn content_of(range: &Value, data: Option<&Content>, destination: &Path) -> Option<Content> {
        let (len, from) = (range["len"].as_u64()?, range["from"].as_u64());
        let whole = match &range["copy"] {
            Value::Null if from.is_none() => return Some(Content::repeat(0, len)),
            Value::Null => data?.clone(),
            path => file_at(destination.join(OsStr::from_bytes(&inner_path(path)?)))?,
        };
        let content = Some(whole.slice(from?, len)).filter(|it| {
            it.len() == len && range["size"].as_u64().is_none_or(|size| size == whole.len())
        })?;
        let holds =
            |digest| pass(&content, Access::Check, |_| Ok(())).is_ok_and(|found| found == digest);
        range["xxh128"].as_str().is_none_or(holds).then_some(content)
    }

    fn entry(
        &self,
        entry: &Value,
        new: impl Fn(&[u8], u64) -> Held,
        data: Option<&Content>,
        destination: &Path,
    ) -> Option<Entry> {
        let path = if entry["path"] == "" { Vec::new() } else { inner_path(&entry["path"])? };
        let meta = Meta::new(
            entry["modified"].as_str()?.parse().ok()?,
            entry["mode"].as_u64().map(|it| it as u16),
        );
        let kind = match (entry["size"].as_i64(), bytes(&entry["target"])) {
            (Some(size), _) => {
                let held = new(&path, size.try_into().ok()?);
                for range in items(&entry["ranges"]) {
                    let (at, content) =
                        (range["at"].as_u64()?, Self::content_of(range, data, destination));
                    if let Some(content) = content
                        .filter(|it| at.checked_add(it.len()).is_some_and(|end| end <= size as u64))
                    {
                        held.keep(at..at + content.len(), |gap| {
                            Some(content.slice(gap.start - at, gap.end - gap.start))
                        });
                    }
                }
                EntryKind::File(held)
            }
            (None, Some(target)) => EntryKind::Link(target),
            (None, None) => EntryKind::Folder,
        };
        Some(Entry { path, meta, kind })
    }

    pub fn recall(&self, dock: &mut Dock, destination: &Path) -> Result<()> {
        let (notebook, data) = (dock.notebook().clone(), file_at(self.path.join(DATA)));
        let place = self.value["place"].as_str().unwrap_or_default();
        dock.add_recalled(place, self.parts.clone(), |carrier: &Arc<Carrier>| {
            let new = |path: &[u8], len| {
                let name = Path::new(place).join(OsStr::from_bytes(path)).display().to_string();
                Held::recalled(name.trim_end_matches('/').into(), len, carrier, &notebook)
            };
            let entries = items(&self.value["entries"])
                .map(|it| self.entry(it, new, data.as_ref(), destination));
            let path = self.path.display();
            entries.collect::<Option<_>>().with_context(|| {
                format!("{path}: it is damaged; remove it, and give its part again")
            })
        })
    }
}

/// The file of kept bytes, as it is written.
struct Data {
    out: BufWriter<Staged>,
    len: u64,
}

impl Data {
    /// Appends `content`, and describes it as the range at `at`. `None` if it cannot be read.
    fn add(&mut self, at: u64, content: &Content, has_checksum: bool) -> Result<Option<Value>> {
        if content.is_zeros() {
            return Ok(Some(json!({"at": at, "len": content.len()})));
        }
        let (from, mut unwritten) = (self.len, None);
        let passed = pass(content, Access::Serve, |block| {
            self.len += block.len() as u64;
            self.out
                .write_all(block)
                .map_err(|cause| io::Error::from(unwritten.insert(cause).kind()))
        });
        unwritten.map_or(Ok(()), Err)?;
        let digest =
            passed.inspect_err(|cause| log::error!("a piece cannot be kept: {cause}")).ok();
        Ok(digest.map(|digest| json!({"at": at, "len": content.len(), "from": from, "xxh128": (!has_checksum).then_some(digest)})))
    }
}

/// Writing.
impl Record {
    /// Keeps what later runs need of `unit`, in the place of `rivals` unless one of those has more of it.
    pub fn write(
        shelf: &Folder,
        dock: &Dock,
        unit: &Unit,
        (tree, fates): (&Tree, &Fates),
        destination: &Path,
        rivals: &[&Self],
    ) -> Result<()> {
        let staged = shelf.stage_folder()?;
        let mut data = Data { out: BufWriter::new(staged.folder().stage(DATA.as_ref())?), len: 0 };
        let (mut ranges, mut kept) = (HashMap::<_, Vec<_>>::new(), 0_u64);
        for (file, content) in
            tree.files(tree.root()).filter(|it| !tree.is(it.0, Mark::Hidden) || !it.1.has_gaps())
        {
            let is_there = fates.get(&file).is_some_and(|it| it.0) && !tree.is(file, Mark::Hidden);
            // A file that failed by itself will do no better later.
            let is_shared = content.has_gaps() || content.held().any(|it| !it.is_on(&unit.carrier));
            let (path, mut from) = (tree.path(tree.root(), file), 0);
            let has_checksum = tree.claims(file).iter().any(|claim| claim.checksum().is_some());
            for span @ Span { offset: at, len, .. } in content.spans() {
                from += len;
                let held =
                    span.backing().and_then(|it| it.as_held()).filter(|it| it.is_on(&unit.carrier));
                let Some(held) = held.filter(|_| *len > 0 && (is_there || is_shared)) else {
                    continue;
                };
                let range = match is_there {
                    true => {
                        let copy = || {
                            Some(
                                file_at(destination.join(OsStr::from_bytes(&path)))?
                                    .slice(from - len, *len),
                            )
                        };
                        let digest = (!has_checksum).then(|| {
                            copy()
                                .and_then(|it| pass(&it, Access::Check, |_| Ok(())).ok())
                                .unwrap_or_default()
                        });
                        Some(
                            json!({"at": at, "len": len, "copy": text(&path), "size": content.len(), "from": from - len, "xxh128": digest}),
                        )
                    }
                    false => data.add(*at, &content.slice(from - len, *len), has_checksum)?,
                };
                kept = kept.saturating_add(range.as_ref().map_or(0, |_| *len));
                ranges.entry(held.id()).or_default().extend(range);
            }
        }
        if rivals.iter().any(|it| {
            it.value["kept"].as_u64().is_some_and(|theirs| theirs > kept)
                && it.is_intact(destination)
        }) {
            log::warn!("{}: an earlier run got more from this part, so that is kept", unit.place);
            return Ok(());
        }
        let mut entries = Vec::new();
        for Entry { path, meta, kind } in dock.entries(unit) {
            let mut entry = json!({"path": text(&path), "modified": meta.modified().to_string(), "mode": meta.mode()});
            match kind {
                EntryKind::Folder => {}
                EntryKind::Link(target) => entry["target"] = text(&target).into(),
                EntryKind::File(held) => {
                    let mut own = ranges.remove(&held.id()).unwrap_or_default();
                    for (at, content) in held.kept_runs() {
                        own.extend(data.add(at, &content, false)?.map(|mut range| {
                            range["index"] = true.into();
                            range
                        }));
                    }
                    (entry["size"], entry["ranges"]) = (held.content().len().into(), own.into());
                }
            }
            entries.push(entry);
        }
        let record = json!({
            "version": VERSION,
            "place": unit.place,
            "parts": unit.parts.iter().map(|id| json!({"package": id.package, "number": id.number})).collect::<Value>(),
            "homes": dock.homes.paths.iter().map(|(package, path)| (package.clone(), text(path))).collect::<Value>(),
            "shared_root": dock.homes.has_shared_root,
            "kept": kept,
            "entries": entries,
        });
        data.out.into_inner().map_err(io::IntoInnerError::into_error)?.commit(Existing::Keep)?;
        staged.folder().write(RECORD.as_ref(), record.to_string().as_bytes(), Existing::Keep)?;
        staged.folder().sync()?;
        // A kill here leaves no record of this part, rather than two.
        for rival in rivals {
            let removed = fs::remove_file(rival.path.join(RECORD))
                .and_then(|()| fs::remove_dir_all(&rival.path));
            removed.with_context(|| format!("cannot remove {}", rival.path.display()))?;
        }
        staged.commit(uuid::Uuid::new_v4().simple().to_string().as_ref())?;
        shelf.sync()
    }

    fn is_intact(&self, destination: &Path) -> bool {
        let data = file_at(self.path.join(DATA));
        self.ranges().all(|range| Self::content_of(range, data.as_ref(), destination).is_some())
    }
}
