//! Reads a text file however an editor or a shell saved it.
//!
//! The `vkstage` binary includes this file too, so it imports nothing from the crate.

use std::{fmt, fs::File, io::Read, path::Path};

/// Larger files are refused, so that naming a disk image by mistake does not exhaust memory.
const MAX_FILE_BYTES: u64 = 256 << 20;

const BYTE_ORDER_MARK: char = '\u{feff}';

/// What is wrong with a file, and where.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FileError {
    /// The line, counted from 1. It is `None` if the error concerns the whole file.
    pub line: Option<usize>,
    pub cause: String,
}

impl FileError {
    pub fn new(cause: impl fmt::Display) -> Self {
        Self { line: None, cause: cause.to_string() }
    }

    pub fn at(line: usize, cause: impl fmt::Display) -> Self {
        Self { line: Some(line), cause: cause.to_string() }
    }

    /// The message as compilers write it: `file:line: cause`.
    pub fn in_file(&self, path: &Path) -> String {
        match self.line {
            Some(line) => format!("{}:{line}: {}", path.display(), self.cause),
            None => format!("{}: {}", path.display(), self.cause),
        }
    }
}

impl fmt::Display for FileError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.line {
            Some(line) => write!(f, "line {line}: {}", self.cause),
            None => f.write_str(&self.cause),
        }
    }
}

impl std::error::Error for FileError {}

/// Reads and [`decode`]s a file.
pub fn read(path: &Path) -> Result<String, FileError> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes))
        .map_err(FileError::new)?;
    if bytes.len() as u64 > MAX_FILE_BYTES {
        let limit = MAX_FILE_BYTES >> 20;
        return Err(FileError::new(format!("the file is larger than the limit of {limit} MiB")));
    }
    decode(&bytes)
}

/// Decodes UTF-8 or UTF-16 into text with `\n` line ends and no byte-order marks.
pub fn decode(bytes: &[u8]) -> Result<String, FileError> {
    // JSON starts with an ASCII character, so a zero byte there identifies UTF-16 that has no
    // byte-order mark.
    match bytes {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, ..] | [_, 0, 0, 0, ..] => {
            Err(FileError::at(1, "this is UTF-32 or not text; save the file as UTF-8"))
        }
        [0xff, 0xfe, ..] | [_, 0, ..] => decode_utf16(bytes, u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, _, ..] => decode_utf16(bytes, u16::from_be_bytes),
        _ => str::from_utf8(bytes).map(tidy).map_err(|error| {
            undecodable(&String::from_utf8_lossy(&bytes[..error.valid_up_to()]), "UTF-8")
        }),
    }
}

fn decode_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, FileError> {
    let (pairs, odd_byte) = bytes.as_chunks();
    let mut text = String::with_capacity(pairs.len());
    for character in char::decode_utf16(pairs.iter().copied().map(unit)) {
        text.push(character.map_err(|_| undecodable(&text, "UTF-16"))?);
    }
    match odd_byte {
        [] => Ok(tidy(&text)),
        _ => Err(undecodable(&text, "UTF-16")),
    }
}

/// Normalises line ends, and removes byte-order marks. A mark can start any line, because
/// concatenating files leaves one where each file began.
fn tidy(text: &str) -> String {
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    text.split_inclusive('\n').map(|line| line.trim_start_matches(BYTE_ORDER_MARK)).collect()
}

fn undecodable(text_before: &str, encoding: &str) -> FileError {
    let line = tidy(text_before).split('\n').count();
    FileError::at(line, format!("this is not valid {encoding}; save the file as UTF-8"))
}
