//! Text as people really save it.

use std::{
    fs::File,
    io::{self, Read},
    path::Path,
};

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use zeroize::Zeroizing;

/// Decodes UTF-8 or UTF-16, with or without a byte-order mark. The text may hold secrets.
pub fn decode(bytes: &[u8]) -> Result<Zeroizing<String>, String> {
    let (encoding, mark) = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => {
            return Err("the text is in UTF-32; save it as UTF-8".into());
        }
        [1..=0x7f, 0, ..] => (UTF_16LE, 0),
        [0, 1..=0x7f, ..] => (UTF_16BE, 0),
        _ => Encoding::for_bom(bytes).unwrap_or((UTF_8, 0)),
    };
    let (text, malformed) = encoding.decode_without_bom_handling(&bytes[mark..]);
    let text = Zeroizing::new(text.into_owned());
    if malformed {
        let line = text
            .split(char::REPLACEMENT_CHARACTER)
            .next()
            .unwrap_or_default()
            .matches('\n')
            .count()
            + 1;
        return Err(format!(
            "line {line} is not valid {}; save the text as UTF-8",
            encoding.name()
        ));
    }
    Ok(text)
}

/// Reads a whole file of at most `limit` octets.
pub(crate) fn read_bytes(path: &Path, limit: usize) -> io::Result<Zeroizing<Vec<u8>>> {
    let file = File::open(path)?;
    // Growing would leave copies of a secret behind in freed memory.
    let mut bytes = Zeroizing::new(Vec::with_capacity(
        limit.min(file.metadata()?.len() as usize) + 1,
    ));
    if file.take(limit as u64 + 1).read_to_end(&mut bytes)? > limit {
        return Err(io::Error::other(format!(
            "it is larger than the limit of {limit} octets"
        )));
    }
    Ok(bytes)
}

/// The error names the file.
pub(crate) fn read(path: &Path, limit: usize) -> Result<Zeroizing<String>, String> {
    let text = read_bytes(path, limit)
        .map_err(|error| error.to_string())
        .and_then(|bytes| decode(&bytes));
    text.map_err(|cause| format!("cannot read {}: {cause}", path.display()))
}

/// Reads a file that holds one token or key.
pub(crate) fn read_secret(path: &Path) -> Result<Zeroizing<String>, String> {
    const LIMIT: usize = 16 << 10;
    read(path, LIMIT).map(|text| Zeroizing::new(text.trim().to_owned()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_unicode_form_reads_alike() {
        let text = "a = \"Feuerwehr München\"\r\n";
        let marked = format!("\u{feff}{text}");
        for form in [text, &marked] {
            let little = form.encode_utf16().flat_map(u16::to_le_bytes).collect();
            let big = form.encode_utf16().flat_map(u16::to_be_bytes).collect();
            for bytes in [form.as_bytes().to_vec(), little, big] {
                assert_eq!(*decode(&bytes).unwrap(), text);
            }
        }
    }

    #[test]
    fn a_code_page_is_refused_with_its_line() {
        assert!(
            decode(b"a\nM\xfcnchen")
                .unwrap_err()
                .starts_with("line 2 is not valid UTF-8")
        );
    }
}
