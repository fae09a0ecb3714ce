//! Replacing parts of a document while every other octet stays as it came.

use std::ops::Range;

use roxmltree::{Attribute, Node};

use super::{Error, Text, c14n::qualified_name, input::start_tag, write::escape};

#[derive(Default)]
pub(super) struct Edits(Vec<(Range<usize>, Text)>);

impl Edits {
    pub(super) fn replace(&mut self, range: Range<usize>, text: impl Into<Text>) {
        self.0.push((range, text.into()));
    }

    pub(super) fn set_attribute(&mut self, attribute: &Attribute, value: &str) {
        self.replace(attribute.range_value(), escape(value));
    }

    pub(super) fn set_content(&mut self, element: Node, content: &str) {
        let end = element.range().end;
        match content_range(element) {
            Some(range) => self.replace(range, content.to_owned()),
            None => self.replace(
                end - 2..end,
                format!(">{content}</{}>", qualified_name(element)),
            ),
        }
    }

    /// The edits must lie within `range` and not overlap.
    pub(super) fn apply(mut self, source: &str, range: Range<usize>) -> Result<Text, Error> {
        self.0.sort_by_key(|(range, _)| range.start);
        let added: usize = self.0.iter().map(|(_, text)| text.len()).sum();
        let mut out = Text::new(String::with_capacity(range.len() + added));
        let mut position = range.start;
        for (edited, text) in &self.0 {
            out.extend([
                source.get(position..edited.start).ok_or(Error::Refused)?,
                text,
            ]);
            position = edited.end;
        }
        out.push_str(source.get(position..range.end).ok_or(Error::Refused)?);
        Ok(out)
    }
}

/// What lies between the tags. `None` for an empty-element tag.
pub(super) fn content_range(element: Node) -> Option<Range<usize>> {
    let range = element.range();
    let source = &element.document().input_text()[range.clone()];
    let (tag, _) = start_tag(source);
    let end = source.rfind("</")?;
    Some(range.start + tag.len() + 1..range.start + end)
}
