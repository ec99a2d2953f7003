//! The benchmark's reader. Each word of the file follows from its offset, so reads can be checked
//! as they are timed.
//!
//! - `reader make FILE LENGTH`
//! - `reader check FILE`
//! - `reader sequential FILE BLOCK THREADS LENGTH` prints seconds
//! - `reader random FILE BLOCK COUNT` prints seconds

use std::error::Error;
use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::os::unix::fs::FileExt;
use std::time::Instant;

const PAGE: usize = 4096;

fn word(offset: u64) -> u64 {
    let mixed = (offset + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    (mixed ^ mixed >> 32).wrapping_mul(0xbf58_476d_1ce4_e5b9)
}

/// Reads a block at each offset, and checks a word in every `stride` bytes.
fn read(
    path: &str,
    block: u64,
    stride: usize,
    offsets: impl Iterator<Item = u64>,
) -> io::Result<()> {
    let (file, mut bytes) = (File::open(path)?, vec![0; block as usize]);
    for offset in offsets {
        file.read_exact_at(&mut bytes, offset)?;
        let is_right = |at: usize| bytes[at..at + 8] == word(offset + at as u64).to_le_bytes();
        if !(0..bytes.len()).step_by(stride).all(is_right) {
            return Err(io::Error::other(format!("{path}: wrong bytes in the block at {offset}")));
        }
    }
    Ok(())
}

fn main() -> Result<(), Box<dyn Error>> {
    let args: Vec<String> = std::env::args().skip(1).collect();
    let [mode, path, numbers @ ..] = &args[..] else { return Err("too few arguments".into()) };
    let numbers: Vec<u64> = numbers.iter().map(|it| it.parse()).collect::<Result<_, _>>()?;
    let started = Instant::now();
    match (&**mode, &numbers[..]) {
        ("make", &[len]) => {
            let mut file = BufWriter::with_capacity(1 << 20, File::create(path)?);
            (0..len).step_by(8).try_for_each(|at| file.write_all(&word(at).to_le_bytes()))?;
            file.flush()?;
        }
        ("check", []) => {
            read(path, 1 << 20, 8, (0..std::fs::metadata(path)?.len()).step_by(1 << 20))?
        }
        ("sequential", &[block, threads, len]) => std::thread::scope(|scope| {
            let share =
                |nth| (len / threads * nth..len / threads * (nth + 1)).step_by(block as usize);
            let start = |nth| scope.spawn(move || read(path, block, PAGE, share(nth)));
            let readers: Vec<_> = (0..threads).map(start).collect();
            readers.into_iter().try_for_each(|reader| reader.join().expect("a reader panicked"))
        })?,
        ("random", &[block, count]) => {
            let blocks = std::fs::metadata(path)?.len() / block;
            read(path, block, PAGE, (0..count).map(|nth| (word(nth) >> 20) % blocks * block))?;
        }
        _ => return Err("unknown mode, or wrong arguments for it".into()),
    }
    println!("{}", started.elapsed().as_secs_f64());
    Ok(())
}
