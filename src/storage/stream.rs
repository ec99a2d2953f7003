//! Standard input, a pipe or a tape drive: sources that can be read only once, and in order.

use std::fs::File;
use std::io::{self, IsTerminal, Read};
use std::os::fd::AsFd;
use std::os::unix::fs::FileTypeExt;
use std::path::Path;

use anyhow::{Context, Result, ensure};

/// A drive gives one block for each read, and fails a read that has no room for it.
const LARGEST_BLOCK: usize = 8 << 20;
/// A drive is given up after so many errors in a row.
const MOST_ERRORS: u32 = 16;

pub(crate) struct Stream<R = File> {
    input: R,
    is_drive: bool,
    block: Vec<u8>,
    position: u64,
    /// What could not be read.
    pub errors: Vec<String>,
}

impl Stream {
    pub fn is_at(path: &Path) -> bool {
        path == Path::new("-")
            || path
                .metadata()
                .is_ok_and(|it| it.file_type().is_fifo() || it.file_type().is_char_device())
    }

    pub fn open(path: &Path) -> Result<Self> {
        let input = match path == Path::new("-") {
            true => io::stdin().as_fd().try_clone_to_owned().map(File::from),
            false => File::open(path),
        };
        let input = input.with_context(|| path.display().to_string())?;
        ensure!(
            !input.is_terminal(),
            "{}: it is a terminal; pipe an AXF object into it",
            path.display()
        );
        let is_drive = input.metadata()?.file_type().is_char_device();
        Ok(Self::new(input, is_drive))
    }
}

impl<R: Read> Stream<R> {
    fn new(input: R, is_drive: bool) -> Self {
        Self { input, is_drive, block: vec![0; LARGEST_BLOCK], position: 0, errors: Vec::new() }
    }

    /// The next block, or nothing at the end. On a drive, one empty read is a file mark, and two in
    /// a row are the end of the data.
    pub fn next_block(&mut self) -> &[u8] {
        let (mut marks, mut errors) = (0, 0);
        let len =
            loop {
                match self.input.read(&mut self.block) {
                    Ok(0) if self.is_drive && marks == 0 => marks += 1,
                    Ok(len) => break len,
                    Err(cause) if cause.kind() == io::ErrorKind::Interrupted => {}
                    Err(cause) => {
                        errors += 1;
                        self.errors.extend((errors == 1).then(|| {
                            format!("it cannot be read at byte {}: {cause}", self.position)
                        }));
                        if !self.is_drive || errors == MOST_ERRORS {
                            break 0;
                        }
                    }
                }
            };
        self.position += len as u64;
        &self.block[..len]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Gives its records in turn. An empty one is a file mark, and `!` a bad block.
    struct Drive(std::vec::IntoIter<&'static str>);

    impl Read for Drive {
        fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
            assert_eq!(buffer.len(), LARGEST_BLOCK);
            let record = self.0.next().expect("nothing is read past the end of the data");
            if record == "!" {
                Err(io::Error::other("bad block"))
            } else {
                record.as_bytes().read(buffer)
            }
        }
    }

    #[test]
    fn a_drive_is_read_across_file_marks_and_bad_blocks_and_a_pipe_is_not() {
        for (is_drive, expected, errors) in [(true, "VOL1abd", 1), (false, "VOL1", 0)] {
            let records = vec!["VOL1", "", "a", "b", "!", "!", "", "d", "", ""];
            let (mut stream, mut read) =
                (Stream::new(Drive(records.into_iter()), is_drive), Vec::new());
            while let block @ [_, ..] = stream.next_block() {
                read.extend(block);
            }
            assert_eq!(
                (String::from_utf8(read).unwrap(), stream.errors.len()),
                (expected.into(), errors)
            );
        }
    }
}
