//! JSON merge patches (RFC 7396).

use serde::{Deserialize, Serialize, de::DeserializeOwned};
use serde_json::{Map, Value};
use zeroize::Zeroize;

use crate::control::{Error, ErrorKind};

/// A change to a document: the fields to set, and those to remove as null.
#[derive(Deserialize)]
#[serde(transparent)]
pub struct MergePatch(Object);

/// What a patch does to one of its fields that holds an object.
pub enum Edit {
    Remove,
    Merge(MergePatch),
}

impl MergePatch {
    /// `document` with this patch applied. An error names the field.
    pub fn apply_to<T: Serialize + DeserializeOwned>(self, document: &T) -> Result<T, Error> {
        self.merge_into(Object::of(document)?)
    }

    /// The document that this patch makes where there was none.
    pub fn create<T: DeserializeOwned>(self) -> Result<T, Error> {
        self.merge_into(Object::default())
    }

    pub fn has(&self, field: &str) -> bool {
        self.0.0.contains_key(field)
    }

    /// Takes out `field`, which must be an object or null, so that it can be applied on its own.
    pub fn take(&mut self, field: &str) -> Result<Option<Edit>, Error> {
        let value = self.0.0.remove(field);
        value.map(|value| Edit::new(field, value)).transpose()
    }

    /// The edits of a patch to a map of objects, by name.
    pub fn into_edits(mut self) -> Result<Vec<(String, Edit)>, Error> {
        let names: Vec<_> = self.0.0.keys().cloned().collect();
        let mut edits = Vec::new();
        for name in names {
            edits.extend(self.take(&name)?.map(|edit| (name, edit)));
        }
        Ok(edits)
    }

    /// Leaves out `fields`, whatever they hold.
    pub fn discard(&mut self, fields: &[&str]) {
        for field in fields {
            if let Some(mut value) = self.0.0.remove(*field) {
                wipe(&mut value);
            }
        }
    }

    /// Leaves out those of `fields` that would not change `document`.
    pub fn drop_unchanged(
        &mut self,
        fields: &[&str],
        document: &impl Serialize,
    ) -> Result<(), Error> {
        let document = Object::of(document)?;
        self.0.0.retain(|name, value| {
            let present = document.0.get(name).unwrap_or(&Value::Null);
            !(fields.contains(&name.as_str()) && value == present)
        });
        Ok(())
    }

    fn merge_into<T: DeserializeOwned>(self, mut document: Object) -> Result<T, Error> {
        merge(&mut document.0, &self.0.0);
        serde_path_to_error::deserialize(&document.0)
            .map_err(|error| Error::at(error.path(), &error.inner().to_string()))
    }
}

impl Edit {
    fn new(field: &str, mut value: Value) -> Result<Self, Error> {
        match value {
            Value::Null => Ok(Self::Remove),
            Value::Object(fields) => Ok(Self::Merge(MergePatch(Object(fields)))),
            _ => {
                wipe(&mut value);
                Err(Error::invalid(field, "expected an object, or null"))
            }
        }
    }
}

/// A JSON object that may hold keys. Its strings are wiped on drop.
#[derive(Default, Deserialize)]
#[serde(transparent)]
struct Object(Map<String, Value>);

impl Object {
    fn of(document: &impl Serialize) -> Result<Self, Error> {
        match serde_json::to_value(document) {
            Ok(Value::Object(fields)) => Ok(Self(fields)),
            _ => Err(Error::new(ErrorKind::Invalid, "this cannot be patched")),
        }
    }
}

impl Drop for Object {
    fn drop(&mut self) {
        self.0.values_mut().for_each(wipe);
    }
}

/// RFC 7396 section 2. [`super::MAX_DEPTH`] bounds the recursion.
fn merge(target: &mut Map<String, Value>, patch: &Map<String, Value>) {
    for (name, change) in patch {
        let merged = match (target.remove(name), change) {
            (Some(Value::Object(mut fields)), Value::Object(changes)) => {
                merge(&mut fields, changes);
                Value::Object(fields)
            }
            (mut replaced, _) => {
                replaced.iter_mut().for_each(wipe);
                without_nulls(change)
            }
        };
        if !merged.is_null() {
            target.insert(name.clone(), merged);
        }
    }
}

fn without_nulls(change: &Value) -> Value {
    let Value::Object(changes) = change else {
        return change.clone();
    };
    let mut fields = Map::new();
    merge(&mut fields, changes);
    Value::Object(fields)
}

fn wipe(value: &mut Value) {
    match value {
        Value::String(text) => text.zeroize(),
        Value::Array(items) => items.iter_mut().for_each(wipe),
        Value::Object(fields) => fields.values_mut().for_each(wipe),
        Value::Null | Value::Bool(_) | Value::Number(_) => {}
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::control::spec::from_json;

    /// Those of RFC 7396 appendix A in which both documents are objects.
    #[test]
    fn the_examples_of_the_rfc_hold() {
        for [original, patch, result] in [
            [r#"{"a":"b"}"#, r#"{"a":"c"}"#, r#"{"a":"c"}"#],
            [r#"{"a":"b"}"#, r#"{"b":"c"}"#, r#"{"a":"b","b":"c"}"#],
            [r#"{"a":"b"}"#, r#"{"a":null}"#, "{}"],
            [r#"{"a":"b","b":"c"}"#, r#"{"a":null}"#, r#"{"b":"c"}"#],
            [r#"{"a":["b"]}"#, r#"{"a":"c"}"#, r#"{"a":"c"}"#],
            [r#"{"a":"c"}"#, r#"{"a":["b"]}"#, r#"{"a":["b"]}"#],
            [
                r#"{"a":{"b":"c"}}"#,
                r#"{"a":{"b":"d","c":null}}"#,
                r#"{"a":{"b":"d"}}"#,
            ],
            [r#"{"a":[{"b":"c"}]}"#, r#"{"a":[1]}"#, r#"{"a":[1]}"#],
            [r#"{"e":null}"#, r#"{"a":1}"#, r#"{"e":null,"a":1}"#],
            ["{}", r#"{"a":{"bb":{"ccc":null}}}"#, r#"{"a":{"bb":{}}}"#],
        ] {
            let patch: MergePatch = from_json(patch).unwrap();
            let patched = patch.apply_to(&from_json::<Value>(original).unwrap());
            assert_eq!(patched, from_json(result));
        }
    }
}
