//! What is kept of a stream, so that it can be opened like an image once it has passed.
//!
//! Its structures are copied to one scratch file. The rest is cut into *pieces*, each of which starts
//! where a file may. For a copy, a piece is written to a file of its own, which later takes the final
//! name, so nothing is stored twice. For a check only digests are kept, and to a parser the piece
//! reads as filler wherever it was not blank.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result};
use parking_lot::Mutex;

use super::staged::{Folder, StagedFolder};
use super::{Access, Backing, Content, Stamp, without_zeros};
use crate::digest::Digest;

const FILLER: u8 = 0xaa;
/// Some filesystems are slow with more in one folder.
const PIECES_IN_A_FOLDER: usize = 1000;
/// A file in a spool's folder, which is locked while that is in use.
const STRUCTURES: &str = "stream-structures";

#[derive(Clone)]
pub(crate) struct Spool(Arc<Shared>);

struct Shared {
    name: String,
    keeps_pieces: bool,
    structures: File,
    state: Mutex<State>,
    folder: StagedFolder,
}

#[derive(Default)]
struct State {
    len: u64,
    /// Each range of the stream that is in `structures`, with its offset there.
    kept: Vec<(Range<u64>, u64)>,
    pieces: Vec<Piece>,
    /// The last piece's file, while it is written.
    open: Option<File>,
    digests: HashMap<Vec<Range<u64>>, Vec<Digest>>,
}

#[derive(Default)]
struct Piece {
    start: u64,
    /// From its first byte that is not zero to its last.
    data: Option<Range<u64>>,
    /// The end of its last byte that is neither zero nor part of a structure.
    loose_end: u64,
    /// Where its file is, once that has been taken out of the spool, and where in the stream it now ends.
    moved_to: Option<(PathBuf, u64)>,
}

impl Spool {
    /// Removes the spools that killed runs left in `parent`.
    pub fn sweep(parent: &Folder) -> Result<()> {
        for name in
            parent.names()?.iter().filter(|it| it.to_string_lossy().starts_with(super::PARTIAL))
        {
            let folder = parent.path().join(name);
            if !folder.is_symlink()
                && File::open(folder.join(STRUCTURES)).is_ok_and(|it| it.try_lock().is_ok())
            {
                // What cannot be removed is another user's.
                let _ = fs::remove_dir_all(folder);
            }
        }
        Ok(())
    }

    /// It lies in a folder of its own in `parent`, for as long as it or any of its contents exists.
    pub fn new(name: &str, parent: &Folder, keeps_pieces: bool) -> Result<Self> {
        Self::sweep(parent)?;
        let folder = parent.stage_folder()?;
        let path = folder.folder().path().join(STRUCTURES);
        let structures = File::create_new(&path).with_context(|| path.display().to_string())?;
        // Where locks do not work, no other run gets one either.
        let _ = structures.try_lock();
        let state = Mutex::new(State { pieces: vec![Piece::default()], ..State::default() });
        Ok(Self(Arc::new(Shared { name: name.into(), keeps_pieces, structures, state, folder })))
    }

    pub fn keeps_pieces(&self) -> bool {
        self.0.keeps_pieces
    }

    /// All that has passed so far.
    pub fn content(&self) -> Content {
        let len = self.0.state.lock().len;
        Content::whole(Box::new(self.clone())).slice(0, len)
    }

    fn path(&self, nth: usize) -> PathBuf {
        self.0.folder.folder().path().join(format!("{}/{nth}", nth / PIECES_IN_A_FOLDER))
    }

    /// Takes in the stream's next bytes.
    pub fn push(&self, bytes: &[u8], are_structure: bool) -> Result<()> {
        let place = || format!("cannot write in {}", self.0.folder.folder().path().display());
        self.write(&mut self.0.state.lock(), bytes, are_structure).with_context(place)
    }

    fn write(&self, state: &mut State, bytes: &[u8], are_structure: bool) -> io::Result<()> {
        let range = state.len..state.len + bytes.len() as u64;
        state.len = range.end;
        if are_structure {
            let at = state.kept.last().map_or(0, |(kept, at)| at + (kept.end - kept.start));
            self.0.structures.write_all_at(bytes, at)?;
            match state.kept.last_mut() {
                Some((last, _)) if last.end == range.start => last.end = range.end,
                _ => state.kept.push((range.clone(), at)),
            }
        }
        let Some(data) = without_zeros(bytes) else { return Ok(()) };
        let nth = state.pieces.len() - 1;
        let piece = &mut state.pieces[nth];
        let first = piece.data.as_ref().map_or(range.start + data.start as u64, |it| it.start);
        piece.data = Some(first..range.start + data.end as u64);
        if !are_structure {
            piece.loose_end = range.start + data.end as u64;
        }
        if self.0.keeps_pieces {
            if state.open.is_none() {
                let path = self.path(nth);
                path.parent().map(fs::create_dir_all).transpose()?;
                state.open = Some(File::create_new(path)?);
            }
            state
                .open
                .as_ref()
                .map(|file| file.write_all_at(bytes, range.start - piece.start))
                .transpose()?;
        }
        Ok(())
    }

    /// Removes what is left of it from the disk.
    pub fn discard(&self) {
        let _ = fs::remove_dir_all(self.0.folder.folder().path());
    }

    /// Starts a new piece.
    pub fn cut(&self) {
        let state = &mut *self.0.state.lock();
        state.pieces.push(Piece { start: state.len, ..Piece::default() });
        state.open = None;
    }

    /// Notes the digests of the bytes in these ranges, end to end.
    pub fn remember(&self, ranges: Vec<Range<u64>>, digests: Vec<Digest>) {
        self.0.state.lock().digests.insert(ranges, digests);
    }

    /// Fills the start of `buffer` from one place, and gives how much.
    fn read_some(&self, buffer: &mut [u8], at: u64, access: Access) -> io::Result<usize> {
        let state = self.0.state.lock();
        let up_to = |end: u64| (end - at).min(buffer.len() as u64) as usize;
        let kept = state.kept.get(state.kept.partition_point(|it| it.0.end <= at));
        if let Some((range, offset)) = kept.filter(|it| it.0.start <= at) {
            let len = up_to(range.end);
            return self
                .0
                .structures
                .read_exact_at(&mut buffer[..len], offset + (at - range.start))
                .map(|()| len);
        }
        let nth = state.pieces.partition_point(|piece| piece.start <= at) - 1;
        let (piece, next) = (&state.pieces[nth], state.pieces.get(nth + 1).map(|it| it.start));
        let cut_at = piece.moved_to.as_ref().map_or(u64::MAX, |it| it.1);
        let data = piece.data.as_ref().map(|data| data.start..data.end.min(cut_at));
        let edges = data.iter().flat_map(|data| [data.start, data.end]);
        let ends = edges.chain(next).chain(kept.map(|it| it.0.start)).filter(|&end| end > at);
        let len = up_to(ends.min().unwrap_or(u64::MAX));
        let (buffer, is_data) = (&mut buffer[..len], data.is_some_and(|it| it.contains(&at)));
        match (is_data, self.0.keeps_pieces, access) {
            (false, ..) => buffer.fill(0),
            (true, false, Access::Parse) => buffer.fill(FILLER),
            (true, false, _) => {
                return Err(io::Error::other("it passed before its place in the stream was known"));
            }
            (true, true, _) => {
                let (path, offset) = (
                    piece.moved_to.clone().map_or_else(|| self.path(nth), |it| it.0),
                    at - piece.start,
                );
                drop(state);
                File::open(path)?.read_exact_at(buffer, offset)?;
            }
        }
        Ok(len)
    }
}

impl Backing for Spool {
    fn name(&self) -> String {
        self.0.name.clone()
    }

    /// A stream has no length beforehand. Its contents are slices.
    fn len(&self) -> u64 {
        i64::MAX as u64
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64, access: Access) -> io::Result<()> {
        let mut done = 0;
        while done < buffer.len() {
            done += self.read_some(&mut buffer[done..], offset + done as u64, access)?;
        }
        Ok(())
    }

    fn stamp(&self) -> io::Result<Stamp> {
        Ok(Stamp::fixed(self.len()))
    }

    fn hole_len(&self, offset: u64) -> u64 {
        let state = self.0.state.lock();
        let pieces =
            &state.pieces[state.pieces.partition_point(|piece| piece.start <= offset) - 1..];
        let data =
            pieces.iter().filter_map(|piece| piece.data.as_ref()).find(|data| data.end > offset);
        data.map_or(state.len, |data| data.start).saturating_sub(offset)
    }

    fn as_spool(&self) -> Option<&Spool> {
        Some(self)
    }
}

impl Content {
    /// Its digests, if it was hashed as it passed in a stream.
    pub fn recall(&self) -> Option<Vec<Digest>> {
        let [only] = self.distinct() else { return None };
        let ranges: Vec<_> = self.spans().iter().map(|span| span.range()).collect();
        only.backing()?.as_spool()?.0.state.lock().digests.get(&ranges).cloned()
    }

    /// The spool, and the number of the piece there that starts with all of this, and holds
    /// nothing after it that would be lost if it were cut there.
    fn piece(&self) -> Option<(&Spool, usize)> {
        let [span] = self.spans() else { return None };
        let spool =
            span.backing()?.as_spool().filter(|spool| spool.keeps_pieces() && span.len > 0)?;
        let state = spool.0.state.lock();
        let nth = state.pieces.binary_search_by_key(&span.offset, |piece| piece.start).ok()?;
        let fits = state.pieces.get(nth + 1).is_none_or(|next| next.start >= span.range().end);
        let Piece { data, loose_end, moved_to, .. } = &state.pieces[nth];
        let is_alone = *loose_end <= span.range().end;
        (fits && is_alone && data.is_some() && moved_to.is_none()).then_some((spool, nth))
    }

    /// A scratch file that starts with all of this, and may be taken for its copy.
    pub fn spooled_file(&self) -> Option<PathBuf> {
        self.piece().map(|(spool, nth)| spool.path(nth))
    }

    /// States where that file is now.
    pub fn moved_to(&self, path: &Path) {
        if let Some((spool, nth)) = self.piece() {
            let piece = &mut spool.0.state.lock().pieces[nth];
            piece.moved_to = Some((path.into(), piece.start + self.len()));
        }
    }
}
