//! Answers reads.
//!
//! A large read is spliced: the source's pages go through a pipe to the kernel, which copies them
//! once. Unlike a mapping, that cannot raise SIGBUS or show zeros when the source shrinks: it comes
//! up short, and the read is made again in the plain way, which says what is wrong.

use std::cell::RefCell;
use std::io;
use std::os::fd::OwnedFd;
use std::sync::OnceLock;

use fuser::ReplyData;
use parking_lot::Mutex;
use rustix::pipe::{PipeFlags, SpliceFlags, fcntl_setpipe_size, pipe_with, splice};

use crate::storage::{Access, Content, Descriptor};

/// Below this, for each range, the extra system calls cost more than the copy that they save.
const WORTH_SPLICING: u64 = 32 << 10;
/// A reply must fit in a pipe with its header, and a pipe may have 1 MiB without special rights.
pub(super) const LARGEST_READ: u32 = 512 << 10;
const PAGE: u64 = 4096;
const MOST_PIPES: usize = 8;

struct Pipe {
    out: OwnedFd,
    into: OwnedFd,
    pages: u64,
}

impl Pipe {
    fn new() -> io::Result<Self> {
        let (out, into) = pipe_with(PipeFlags::CLOEXEC | PipeFlags::NONBLOCK)?;
        let size = fcntl_setpipe_size(&into, 2 * LARGEST_READ as usize)?;
        Ok(Self { out, into, pages: size as u64 / rustix::param::page_size() as u64 })
    }
}

#[derive(Default)]
pub(super) struct Reader {
    /// The FUSE device, once the mount has one.
    pub device: OnceLock<OwnedFd>,
    pipes: Mutex<Vec<Pipe>>,
}

thread_local! {
    static BUFFER: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
}

impl Reader {
    /// Replies to request number `unique`. After an error that is left to the caller.
    pub fn read(
        &self,
        content: &Content,
        offset: u64,
        size: u32,
        unique: u64,
        reply: ReplyData,
    ) -> Result<(), (io::Error, ReplyData)> {
        let len = content.len().saturating_sub(offset).min(size.into());
        if len >= WORTH_SPLICING && self.splice(content, offset, len, unique).is_some() {
            // Dropping it would answer a second time. It owns no memory, only a count on the device.
            std::mem::forget(reply);
            return Ok(());
        }
        BUFFER.with_borrow_mut(|buffer| {
            buffer.resize(buffer.len().max(len as usize), 0);
            let bytes = &mut buffer[..len as usize];
            if let Err(cause) = content.read_at(bytes, offset.min(content.len()), Access::Serve) {
                return Err((cause, reply));
            }
            reply.data(bytes);
            Ok(())
        })
    }

    /// `None` if nothing was sent.
    fn splice(&self, content: &Content, offset: u64, len: u64, unique: u64) -> Option<()> {
        let device = self.device.get()?;
        let most = (len / WORTH_SPLICING) as usize;
        let spans: Vec<_> = content.ranges(offset, len).take(most + 1).collect();
        (spans.len() <= most).then_some(())?;
        let files: Vec<_> = spans
            .iter()
            .map(|span| span.backing()?.descriptor(span.range()))
            .collect::<Option<_>>()?;
        let pooled = self.pipes.lock().pop();
        let pipe = pooled.or_else(|| Pipe::new().ok())?;
        let fits = 1 + len.div_ceil(PAGE) + 2 * spans.len() as u64 <= pipe.pages;
        if fits {
            // `fuse_out_header`: the whole length, no error, and the request's number.
            let total = 16 + len as usize;
            let header =
                [&(total as u32).to_ne_bytes()[..], &[0; 4], &unique.to_ne_bytes()].concat();
            rustix::io::write(&pipe.into, &header).ok()?;
            for (span, Descriptor { file, .. }) in spans.iter().zip(&files) {
                let (mut at, end) = (span.offset, span.offset + span.len);
                while let left @ 1.. = (end - at) as usize {
                    // On any failure the pipe is dropped, with whatever it holds.
                    splice(&**file, Some(&mut at), &pipe.into, None, left, SpliceFlags::NONBLOCK)
                        .ok()
                        .filter(|&moved| moved > 0)?;
                }
            }
            files.iter().all(Descriptor::is_current).then_some(())?;
            splice(&pipe.out, None, device, None, total, SpliceFlags::empty()).ok()?;
        }
        let mut pipes = self.pipes.lock();
        if pipes.len() < MOST_PIPES {
            pipes.push(pipe);
        }
        fits.then_some(())
    }
}
