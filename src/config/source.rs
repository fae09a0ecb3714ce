//! The text of a configuration, and where in it an error lies.

use std::{
    env,
    path::{Path, PathBuf},
};

use serde::de::DeserializeOwned;
use toml::de::{DeTable, DeValue, Deserializer};
use zeroize::Zeroizing;

use super::overrides::{self, Override};
use crate::{
    control::{Error, ErrorKind},
    text,
};

const MAX_FILE_BYTES: usize = 16 << 20;

/// Names the file and line, or the variable. It never quotes the line, which may hold a key.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct ConfigError(String);

pub struct Source {
    path: Option<PathBuf>,
    text: Zeroizing<String>,
    overrides: Vec<Override>,
}

impl Source {
    /// The file, if one is given, under the process's environment.
    pub fn read(path: Option<&Path>) -> Result<Self, ConfigError> {
        let text = path
            .map(|path| text::read(path, MAX_FILE_BYTES))
            .transpose()
            .map_err(ConfigError)?;
        let variables = env::vars_os().filter_map(|(name, value)| {
            Some((name.into_string().ok()?, value.into_string().ok()?))
        });
        Ok(Self::new(path, &text.unwrap_or_default(), variables))
    }

    pub fn new(
        path: Option<&Path>,
        text: &str,
        variables: impl IntoIterator<Item = (String, String)>,
    ) -> Self {
        let text = Zeroizing::new(
            text.trim_end_matches(['\0', '\u{1a}'])
                .replace("\r\n", "\n"),
        );
        Self {
            path: path.map(Path::to_owned),
            text: Zeroizing::new(text.replace('\r', "\n")),
            overrides: variables
                .into_iter()
                .filter_map(Override::from_variable)
                .collect(),
        }
    }

    /// Points at the deepest part of the error's path that the file has.
    pub fn locate(&self, error: &Error) -> ConfigError {
        if let Some(found) = self.overrides.iter().find(|found| found.sets(&error.path)) {
            return ConfigError(format!("environment variable {}: {error}", found.variable));
        }
        let root = DeValue::Table(DeTable::parse_recoverable(&self.text).0.into_inner());
        let (mut value, mut offset) = (&root, None);
        for segment in &error.path {
            let child = value
                .get(segment.as_str())
                .or_else(|| value.get(format!("{segment}_file")))
                .or_else(|| value.get(segment.parse::<usize>().ok()?));
            let Some(child) = child else { break };
            (value, offset) = (child.get_ref(), Some(child.span().start));
        }
        self.error_at(offset, error)
    }

    /// A file that is being written, or whose export has failed, reads as empty.
    pub fn refuse_empty_file(self) -> Result<Self, ConfigError> {
        if self.path.is_some() && self.is_blank() {
            return Err(self.error_at(None, &Error::new(ErrorKind::Syntax, "the file is empty")));
        }
        Ok(self)
    }

    /// Whether there is no file, or nothing but white space in it.
    pub(super) fn is_blank(&self) -> bool {
        self.text.trim().is_empty()
    }

    pub(super) fn folder(&self) -> &Path {
        self.path
            .as_deref()
            .and_then(Path::parent)
            .unwrap_or(Path::new(""))
    }

    pub fn deserialize<T: DeserializeOwned>(&self) -> Result<T, ConfigError> {
        let mut root = DeTable::parse(&self.text).map_err(|error| {
            let offset = error.span().map(|span| span.start);
            let cause = self
                .odd_character(offset)
                .unwrap_or_else(|| error.message().to_owned());
            self.error_at(offset, &Error::new(ErrorKind::Syntax, cause))
        })?;
        self.overrides
            .iter()
            .for_each(|found| found.apply(root.get_mut()));
        overrides::read_key_files(root.get_mut(), self.folder())
            .map_err(|error| self.locate(&error))?;
        serde_path_to_error::deserialize(Deserializer::from(root))
            .map_err(|error| self.locate(&Error::at(error.path(), error.inner().message())))
    }

    /// What a word processor or a web page has put into the line, and the eye cannot see.
    fn odd_character(&self, offset: Option<usize>) -> Option<String> {
        let (before, _) = self.text.split_at_checked(offset?)?;
        let line = self.text[before.rfind('\n').map_or(0, |end| end + 1)..]
            .lines()
            .next()?;
        let mut plain = line.chars().take_while(|c| !matches!(c, '"' | '\'' | '#'));
        plain.find_map(|c| {
            let kind = match c {
                '\u{2018}'..='\u{201f}' => "quote",
                _ if c.is_whitespace() && !c.is_ascii() => "space",
                _ => return None,
            };
            Some(format!(
                "the line has a typographic {kind} (U+{:04X}); type a plain one",
                u32::from(c)
            ))
        })
    }

    fn error_at(&self, offset: Option<usize>, error: &Error) -> ConfigError {
        let line = offset.map(|offset| {
            self.text
                .bytes()
                .take(offset)
                .filter(|&byte| byte == b'\n')
                .count()
                + 1
        });
        ConfigError(match (&self.path, line) {
            (Some(path), Some(line)) => format!("{}, line {line}: {error}", path.display()),
            (Some(path), None) => format!("{}: {error}", path.display()),
            (None, _) => error.to_string(),
        })
    }
}
