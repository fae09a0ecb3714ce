//! JSON as aligned columns.

use std::io::{self, Write};

use serde_json::Value;

/// A heading, and the JSON pointer to its value in a row.
pub(super) type Column = (&'static str, &'static str);

/// A longer cell pushes its own row out, and no other.
const MAX_WIDTH: usize = 80;

/// Writes nothing if there are no rows.
pub(super) fn write_table<'a>(
    columns: &[Column],
    rows: impl IntoIterator<Item = &'a Value>,
    out: &mut dyn Write,
) -> io::Result<()> {
    let mut lines: Vec<Vec<String>> = vec![
        columns
            .iter()
            .map(|(heading, _)| (*heading).to_owned())
            .collect(),
    ];
    for row in rows {
        let values = columns
            .iter()
            .map(|(_, pointer)| row.pointer(pointer).unwrap_or(&Value::Null));
        lines.push(values.map(cell).collect());
    }
    if lines.len() == 1 {
        return Ok(());
    }
    let widest = |column: usize| {
        lines
            .iter()
            .map(|line| line[column].chars().count())
            .fold(0, usize::max)
    };
    let widths: Vec<_> = (0..columns.len())
        .map(|column| widest(column).min(MAX_WIDTH))
        .collect();
    writeln!(out)?;
    lines.iter().try_for_each(|line| {
        let cells = line
            .iter()
            .zip(&widths)
            .map(|(text, width)| format!("{text:width$}  "));
        writeln!(out, "{}", cells.collect::<String>().trim_end())
    })
}

pub(super) fn cell(value: &Value) -> String {
    let parts: Vec<_> = match value {
        Value::Null => Vec::new(),
        Value::Bool(yes) => vec![if *yes { "yes" } else { "no" }.into()],
        Value::Number(number) => {
            vec![((number.as_f64().unwrap_or(0.0) * 100.0).round() / 100.0).to_string()]
        }
        Value::String(text) => vec![harmless(text)],
        Value::Array(participants) => participants.iter().map(participant).collect(),
        Value::Object(counts) => counts
            .iter()
            .map(|(name, count)| format!("{}={}", harmless(name), cell(count)))
            .collect(),
    };
    if parts.is_empty() {
        "-".into()
    } else {
        parts.join(",")
    }
}

/// A leg's name, and the references of a member behind it.
fn participant(participant: &Value) -> String {
    let leg = cell(&participant["leg"]);
    let Some(references) = participant["member"].as_array() else {
        return leg;
    };
    let references: Vec<_> = references.iter().map(cell).collect();
    format!("{leg}#{}", references.join("."))
}

/// Users' text cannot steer the terminal, or turn the line round.
fn harmless(text: &str) -> String {
    text.escape_debug()
        .to_string()
        .replace("\\\"", "\"")
        .replace("\\'", "'")
}
