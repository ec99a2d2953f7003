//! The essence of a file that is read from start to end, for checksums of the essence alone.

use super::klv::{LONGEST_HEAD, LONGEST_RUN_IN, Packet, header_in};

/// Picks the values of the essence elements out of a file's bytes as they stream past, so that one
/// read serves checksums of the essence and of the whole file alike.
#[derive(Default)]
pub(crate) struct EssenceSieve {
    /// Bytes held until they can be understood: the run-in at first, and later part of a key.
    held: Vec<u8>,
    past_run_in: bool,
    offset: u64,
    value_left: u64,
    in_essence: bool,
    found_essence: bool,
    fault: Option<String>,
}

impl EssenceSieve {
    pub fn feed(&mut self, mut bytes: &[u8], essence: &mut dyn FnMut(&[u8])) {
        if !self.past_run_in && self.fault.is_none() {
            self.held.extend_from_slice(bytes);
            if let Some(at) = header_in(&self.held) {
                (self.past_run_in, self.offset) = (true, at as u64);
                let held = std::mem::take(&mut self.held);
                self.feed(&held[at..], essence);
            } else if self.held.len() > LONGEST_RUN_IN + 16 {
                self.fault = Some("it is not an MXF file".into());
            }
            return;
        }
        while !bytes.is_empty() && self.fault.is_none() {
            if self.value_left > 0 {
                let (value, rest) =
                    bytes.split_at(self.value_left.min(bytes.len() as u64) as usize);
                if self.in_essence {
                    essence(value);
                }
                (self.value_left, bytes) = (self.value_left - value.len() as u64, rest);
                continue;
            }
            let had = self.held.len();
            self.held.extend(bytes.iter().take(LONGEST_HEAD - had));
            match Packet::parse(&self.held, self.offset) {
                Ok(None) => return,
                Ok(Some(packet)) => {
                    bytes = &bytes[(packet.value_offset - packet.offset) as usize - had..];
                    (self.offset, self.value_left, self.in_essence) =
                        (packet.end(), packet.len, packet.key.is_essence());
                    self.found_essence |= self.in_essence;
                    self.held.clear();
                }
                Err(cause) => self.fault = Some(cause.to_string()),
            }
        }
    }

    /// The error says why the file's essence cannot be told from the rest of it.
    pub fn finish(self) -> Result<(), String> {
        match self.fault {
            Some(fault) => Err(fault),
            None if !self.past_run_in => Err("it is not an MXF file".into()),
            None if self.value_left > 0 || !self.held.is_empty() => {
                Err("it is cut short inside a KLV packet".into())
            }
            None if !self.found_essence => Err("it holds no essence element".into()),
            None => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sieve_finds_the_essence_however_the_bytes_arrive() {
        let packet = |key: &str, length: &[u8], value: &str| {
            [&hex::decode(key).unwrap(), length, value.as_bytes()].concat()
        };
        let element = "060e2b34010201010d01030115010500";
        let file = [
            b"run-in \x06\x0e\x2b\x34\x02\x05".to_vec(),
            packet("060e2b34020501010d01020101020400", &[2], "hd"),
            packet(element, &[0x83, 0, 0, 3], "abc"),
            packet("060e2b34010101020301021001000000", &[0], ""),
            packet(element, &[0x88, 0, 0, 0, 0, 0, 0, 0, 2], "de"),
        ]
        .concat();
        let sift = |file: &[u8], step| {
            let (mut sieve, mut essence) = (EssenceSieve::default(), Vec::new());
            file.chunks(step)
                .for_each(|bytes| sieve.feed(bytes, &mut |value| essence.extend_from_slice(value)));
            sieve.finish().map(|()| essence)
        };
        for step in 1..=file.len() {
            assert_eq!(sift(&file, step).unwrap(), b"abcde");
            assert!(sift(&file[..file.len() - 1], step).unwrap_err().contains("cut short"));
            assert!(
                sift(&[&file, &b"junk"[..]].concat(), step).unwrap_err().contains("no KLV key")
            );
        }
    }
}
