//! One packet in hex, as people type it and as tools dump it.

pub(super) fn parse(text: &str) -> Result<Vec<u8>, String> {
    let text = text.replace("\r\n", "\n");
    let lines = (1..).zip(text.split(['\n', '\r']).map(str::trim));
    let mut lines = lines.filter(|(_, line)| !line.is_empty()).peekable();
    let is_dump = lines.peek().is_some_and(|(_, line)| starts_dump(line));
    let mut octets = Vec::new();
    for (number, line) in lines {
        let read = if is_dump { dump_line } else { plain_line };
        read(line, &mut octets).map_err(|cause| format!("line {number}: {cause}"))?;
    }
    if octets.is_empty() {
        return Err("there are no hex digits".into());
    }
    Ok(octets)
}

fn plain_line(line: &str, octets: &mut Vec<u8>) -> Result<(), String> {
    line.replace("\\x", " ")
        .split(|c: char| c.is_whitespace() || matches!(c, ':' | ',' | '-'))
        .try_for_each(|group| append(without_0x(group), octets))
}

/// A dump starts with offset zero, set off from the octets in a way that plain hex is not.
fn starts_dump(line: &str) -> bool {
    let (first, gap, rest) = split_group(line);
    let digits = without_0x(first.trim_end_matches(':'));
    let set_off = first.ends_with(':') || gap > 1 || split_group(rest).0.len() == 2;
    digits.len() >= 4 && digits.bytes().all(|digit| digit == b'0') && set_off
}

/// An offset, groups of digits, and perhaps the same octets as text after a wider gap.
fn dump_line(line: &str, octets: &mut Vec<u8>) -> Result<(), String> {
    let (offset, _, mut rest) = split_group(line);
    let start = octets.len();
    match usize::from_str_radix(without_0x(offset.trim_end_matches(':')), 16) {
        Ok(offset) if offset == start => {}
        Ok(0) => return Err("a second packet starts; text2pcap makes a capture of several".into()),
        _ => return Err(format!("expected the offset {start:04x}")),
    }
    while !rest.is_empty() {
        let (group, gap, after) = split_group(rest);
        append(group, octets)?;
        let halfway = gap == 2 && group.len() == 2 && octets.len() - start == 8;
        rest = if gap == 1 || halfway { after } else { "" };
    }
    Ok(())
}

/// The first group, the width of the gap after it, and the rest.
fn split_group(text: &str) -> (&str, usize, &str) {
    let (group, tail) = text.split_at(text.find(char::is_whitespace).unwrap_or(text.len()));
    let rest = tail.trim_start();
    let gap = tail[..tail.len() - rest.len()].chars();
    (
        group,
        gap.map(|c| if c == '\t' { 8 } else { 1 }).sum(),
        rest,
    )
}

fn without_0x(group: &str) -> &str {
    let digits = group.strip_prefix("0x").or(group.strip_prefix("0X"));
    digits.unwrap_or(group)
}

fn append(digits: &str, octets: &mut Vec<u8>) -> Result<(), String> {
    if let Some(stray) = digits.chars().find(|c| !c.is_ascii_hexdigit()) {
        return Err(format!("{stray:?} is not a hex digit"));
    }
    let odd = |_| format!("a group has an odd number of digits ({})", digits.len());
    octets.extend(hex::decode(digits).map_err(odd)?);
    Ok(())
}
