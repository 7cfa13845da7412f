//! Text files as editors save them: byte-order marks, UTF-16 and UTF-32, and any line ending.

const UTF8_MARK: &[u8] = b"\xef\xbb\xbf";

/// How a file was saved, so that an edit can be saved the same way.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Encoding {
    /// Bytes per code unit. 1 covers UTF-8 and the legacy code pages alike.
    width: usize,
    big_endian: bool,
    marked: bool,
}

impl Encoding {
    fn detect(bytes: &[u8]) -> Self {
        // Our files begin with ASCII, so without a mark the zero bytes give the width away.
        let (width, big_endian, marked) = match bytes {
            [0xff, 0xfe, 0, 0, ..] => (4, false, true),
            [0, 0, 0xfe, 0xff, ..] => (4, true, true),
            [0xff, 0xfe, ..] => (2, false, true),
            [0xfe, 0xff, ..] => (2, true, true),
            [1..=255, 0, 0, 0, ..] => (4, false, false),
            [0, 0, 0, 1..=255, ..] => (4, true, false),
            [1..=255, 0, ..] => (2, false, false),
            [0, 1..=255, ..] => (2, true, false),
            _ => (1, false, bytes.starts_with(UTF8_MARK)),
        };
        Self { width, big_endian, marked }
    }

    /// Undoes [`narrow`].
    pub fn encode(self, narrow: &[u8]) -> Vec<u8> {
        let bytes = [if self.marked { UTF8_MARK } else { b"" }, narrow].concat();
        let text = String::from_utf8_lossy(&bytes);
        let units: Vec<u32> = match self.width {
            2 => text.encode_utf16().map(u32::from).collect(),
            4 => text.chars().map(u32::from).collect(),
            _ => return bytes,
        };
        let order = |index| if self.big_endian { self.width - 1 - index } else { index };
        units.iter().flat_map(|unit| (0..self.width).map(move |index| unit.to_le_bytes()[order(index)])).collect()
    }
}

/// The file without its mark, in an encoding where ASCII stands for itself.
pub fn narrow(bytes: &[u8]) -> (Vec<u8>, Encoding) {
    let encoding = Encoding::detect(bytes);
    let units = bytes.chunks(encoding.width).map(|unit| {
        let add = |value: u32, byte: &u8| value << 8 | u32::from(*byte);
        if encoding.big_endian { unit.iter().fold(0, add) } else { unit.iter().rev().fold(0, add) }
    });
    let or_replacement = |char: Option<char>| char.unwrap_or(char::REPLACEMENT_CHARACTER);
    let mut narrow = match encoding.width {
        2 => char::decode_utf16(units.map(|unit| unit as u16))
            .map(|char| or_replacement(char.ok()))
            .collect::<String>()
            .into_bytes(),
        4 => units.map(|unit| or_replacement(char::from_u32(unit))).collect::<String>().into_bytes(),
        _ => bytes.to_vec(),
    };
    if encoding.marked {
        narrow.drain(..UTF8_MARK.len());
    }
    (narrow, encoding)
}

/// The lines of narrowed text, each with its ending: LF, CRLF or CR.
pub fn lines(mut rest: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let end = match memchr::memchr2(b'\n', b'\r', rest) {
            Some(at) if rest[at..].starts_with(b"\r\n") => at + 2,
            Some(at) => at + 1,
            None => rest.len(),
        };
        rest.split_off(..end).filter(|line| !line.is_empty())
    })
}

/// The ending of the first line of narrowed text.
pub fn line_ending(narrow: &[u8]) -> &'static str {
    let first = lines(narrow).next().unwrap_or_default();
    ["\r\n", "\r"].into_iter().find(|ending| first.ends_with(ending.as_bytes())).unwrap_or("\n")
}

/// The file as text with LF endings. Bytes of a legacy code page become U+FFFD: harmless in a
/// comment, and for the caller to refuse in a value.
pub fn decode(bytes: &[u8]) -> String {
    let mut text = String::with_capacity(bytes.len() + 1);
    for line in lines(&narrow(bytes).0) {
        text.push_str(String::from_utf8_lossy(line).trim_end_matches(['\r', '\n']));
        text.push('\n');
    }
    text
}

pub const NOT_UTF8: &str = "a character here is not UTF-8: save the file as UTF-8";
