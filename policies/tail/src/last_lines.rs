//! Finds a file's last lines from its end, so that its size costs neither time nor memory.

use std::io::{self, Read, Seek, SeekFrom};

/// The last `lines` lines, or if those exceed `max_bytes`, a note and that many of their last bytes.
pub fn read(mut file: impl Read + Seek, lines: usize, max_bytes: usize) -> io::Result<Vec<u8>> {
    // One more byte shows whether the first one that fits begins a line.
    let mut end = read_end(&mut file, max_bytes + 1)?;

    // A final newline ends the last line, and begins none.
    let body = end.strip_suffix(b"\n").unwrap_or(&end);
    let mut newlines = body.iter().enumerate().rev().filter(|&(_, &byte)| byte == b'\n');
    Ok(match newlines.nth(lines.saturating_sub(1)) {
        Some((newline, _)) => end.split_off(newline + 1),
        None if end.len() <= max_bytes => end,
        None => [format!("[cut to the last {max_bytes} bytes]\n").as_bytes(), &end[1..]].concat(),
    })
}

/// The last `most` bytes, or all.
fn read_end(mut file: impl Read + Seek, most: usize) -> io::Result<Vec<u8>> {
    let size = file.seek(SeekFrom::End(0))?;
    let window = size.min(most as u64);
    file.seek(SeekFrom::Start(size - window))?;
    let mut end = Vec::with_capacity(window as usize);
    // The file may grow meanwhile.
    file.by_ref().take(window).read_to_end(&mut end)?;
    if size > 0 && end.len() as u64 == window {
        return Ok(end);
    }
    // Its size was not true, as in /proc and /sys, or it was truncated. Only reading it all finds its end.
    file.rewind()?;
    end.clear();
    while file.by_ref().take(most.max(1 << 16) as u64).read_to_end(&mut end)? > 0 {
        end.drain(..end.len().saturating_sub(most));
    }
    Ok(end)
}

#[cfg(test)]
mod tests {
    use std::io::{Cursor, Write};

    use super::*;

    #[test]
    fn agrees_with_splitting_every_short_file() {
        for (length, bits) in (0..=8).flat_map(|length| (0..1 << length).map(move |bits| (length, bits))) {
            let file: Vec<u8> = (0..length).map(|at| if bits >> at & 1 == 1 { b'\n' } else { 0xf0 + at }).collect();
            let all: Vec<_> = file.split_inclusive(|&byte| byte == b'\n').collect();
            for (lines, max_bytes) in (1..=4).flat_map(|lines| (1..=9).map(move |max_bytes| (lines, max_bytes))) {
                let mut expected = all[all.len().saturating_sub(lines)..].concat();
                if expected.len() > max_bytes {
                    expected
                        .splice(..expected.len() - max_bytes, format!("[cut to the last {max_bytes} bytes]\n").bytes());
                }
                assert_eq!(
                    read(Cursor::new(&file), lines, max_bytes).unwrap(),
                    expected,
                    "{file:?} {lines} {max_bytes}"
                );
            }
        }
    }

    /// Reports this size, whatever it holds.
    struct Lying(u64, Cursor<&'static [u8]>);

    impl Read for Lying {
        fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
            self.1.read(buffer)
        }
    }

    impl Seek for Lying {
        fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
            self.1.seek(if let SeekFrom::End(_) = to { SeekFrom::Start(self.0) } else { to })
        }
    }

    #[test]
    fn a_size_that_is_not_true_changes_nothing() {
        for (size, max_bytes) in [(0, 100), (0, 6), (4096, 6), (4096, 5000)] {
            assert_eq!(read(Lying(size, Cursor::new(b"one\ntwo\nthree\n")), 1, max_bytes).unwrap(), b"three\n");
        }
    }

    #[test]
    fn a_line_of_ten_gigabytes_is_cut() {
        let mut file = tempfile::tempfile().unwrap();
        file.seek(SeekFrom::Start(10_000_000_000)).unwrap();
        file.write_all(b"end\nlast").unwrap();
        assert_eq!(read(&file, 1, 10).unwrap(), b"last");
        assert_eq!(read(&file, 2, 10).unwrap(), b"[cut to the last 10 bytes]\n\0\0end\nlast");
    }
}
