//! Flattens an OpenAPI document, so that two can be compared whatever their schemas are called.

use std::collections::BTreeSet;

use serde_json::Value;

/// No document of the API nests as deep, so only a schema that refers to itself gets there.
const MAX_DEPTH: usize = 32;

/// What a document says of its routes, one statement to a line.
#[derive(Default)]
pub(super) struct Outline {
    /// Methods and paths.
    pub routes: BTreeSet<(String, String)>,
    /// Each parameter, status, field, type and enumerated value.
    pub offered: BTreeSet<String>,
    /// The fields that a request must have, each with the object that holds it.
    pub required: BTreeSet<(String, String)>,
}

impl Outline {
    pub(super) fn of(document: &Value) -> Self {
        let mut outline = Self::default();
        for (path, operations) in entries(&document["paths"]) {
            for (method, operation) in entries(operations) {
                let method = method.to_uppercase();
                outline.add_operation(document, &format!("{method} {path}"), operation);
                outline.routes.insert((method, path.clone()));
            }
        }
        outline
    }

    fn add_operation(&mut self, document: &Value, route: &str, operation: &Value) {
        for parameter in items(&operation["parameters"]) {
            let place = format!("{route} {} {}", parameter["in"], parameter["name"]);
            self.add_schema(document, &place, &parameter["schema"], 0);
        }
        for (_, content) in entries(&operation["requestBody"]["content"]) {
            self.add_schema(document, &format!("{route} request"), &content["schema"], 0);
        }
        for (status, response) in entries(&operation["responses"]) {
            let place = format!("{route} reply {status}");
            for (_, content) in entries(&response["content"]) {
                self.add_schema(document, &place, &content["schema"], 0);
            }
            self.offered.insert(place);
        }
    }

    fn add_schema(&mut self, document: &Value, place: &str, schema: &Value, depth: usize) {
        if depth > MAX_DEPTH || schema.is_null() {
            return;
        }
        self.offered.insert(place.to_owned());
        let types = items(&schema["type"]).chain([&schema["type"]]);
        for name in types.filter_map(Value::as_str) {
            self.offered.insert(format!("{place} is {name}"));
        }
        for value in items(&schema["enum"]) {
            self.offered.insert(format!("{place} = {value}"));
        }
        if place.contains(" request") {
            let names = items(&schema["required"]).map(Value::to_string);
            self.required
                .extend(names.map(|name| (place.to_owned(), name)));
        }

        let mut add = |place: &str, schema| self.add_schema(document, place, schema, depth + 1);
        if let Some(reference) = schema["$ref"].as_str() {
            add(place, document.pointer(&reference[1..]).unwrap());
        }
        for keyword in ["allOf", "anyOf", "oneOf"] {
            items(&schema[keyword]).for_each(|part| add(place, part));
        }
        for (name, field) in entries(&schema["properties"]) {
            add(&format!("{place}.{name}"), field);
        }
        for keyword in ["items", "additionalProperties"] {
            if schema[keyword].is_object() {
                add(&format!("{place}.*"), &schema[keyword]);
            }
        }
    }
}

fn entries(object: &Value) -> impl Iterator<Item = (&String, &Value)> {
    object.as_object().into_iter().flatten()
}

fn items(array: &Value) -> impl Iterator<Item = &Value> {
    array.as_array().into_iter().flatten()
}
