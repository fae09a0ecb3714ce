//! The OpenAPI document. Its schemas come from the types that requests are read into.

use serde_json::Value;
use utoipa::{
    OpenApi,
    openapi::{
        self, Content, ObjectBuilder, Ref, RefOr, Required, ResponseBuilder, Type,
        path::{Operation, ParameterBuilder, ParameterIn},
        security::{Http, HttpAuthScheme, SecurityScheme},
    },
};

use super::problem::Problem;

const PROBLEM_TYPE: &str = "application/problem+json";

/// The part of the document that no route brings.
#[derive(OpenApi)]
#[openapi(
    components(schemas(Problem)),
    security(("token" = [])),
)]
struct Base;

/// Makes the whole document from that of the routes, by adding what holds for every operation.
pub(super) fn complete(routes: openapi::OpenApi) -> Value {
    let mut document = Base::openapi().merge_from(routes);
    let components = document.components.get_or_insert_default();
    components.add_security_scheme(
        "token",
        SecurityScheme::Http(Http::new(HttpAuthScheme::Bearer)),
    );
    let problem = Content::new(Some(Ref::from_schema_name("Problem")));
    for item in document.paths.paths.values_mut() {
        if let Some(put) = &mut item.put {
            describe_create_only(put, &problem);
        }
        if let Some(patch) = &mut item.patch {
            describe_merge_patch(patch);
        }
    }
    let refusal = ResponseBuilder::new()
        .description("Refused; nothing has changed")
        .content(PROBLEM_TYPE, problem)
        .build();
    for operation in operations(&mut document) {
        let responses = &mut operation.responses.responses;
        responses.insert("default".into(), RefOr::T(refusal.clone()));
    }
    let mut document = serde_json::to_value(document).unwrap_or_default();
    widen_integers(&mut document);
    document
}

/// Marks every integer as `int64`, unless its maximum fits `int32`.
///
/// OpenAPI's formats are signed, and utoipa calls a `u32` an `int32` and gives a `usize` no format.
/// Generated Go and Java clients could then not hold half of all SSRCs.
fn widen_integers(value: &mut Value) {
    match value {
        Value::Array(items) => items.iter_mut().for_each(widen_integers),
        Value::Object(fields) => {
            let is_integer = match fields.get("type") {
                Some(Value::Array(types)) => types.iter().any(|name| name == "integer"),
                Some(name) => name == "integer",
                None => false,
            };
            let maximum = fields.get("maximum").and_then(Value::as_f64);
            if is_integer && maximum.is_none_or(|maximum| maximum > i32::MAX.into()) {
                fields.insert("format".into(), "int64".into());
            }
            fields.values_mut().for_each(widen_integers);
        }
        _ => {}
    }
}

/// Every operation of `document`, under the methods that the API uses.
pub(super) fn operations(document: &mut openapi::OpenApi) -> impl Iterator<Item = &mut Operation> {
    let items = document.paths.paths.values_mut();
    items
        .flat_map(|item| {
            [
                &mut item.get,
                &mut item.put,
                &mut item.patch,
                &mut item.post,
                &mut item.delete,
            ]
        })
        .flatten()
}

fn describe_create_only(put: &mut Operation, problem: &Content) {
    let star = ObjectBuilder::new()
        .schema_type(Type::String)
        .enum_values(Some(["*"]));
    let header = ParameterBuilder::new()
        .name("If-None-Match")
        .parameter_in(ParameterIn::Header)
        .required(Required::False)
        .description(Some("Create only"))
        .schema(Some(star));
    put.parameters
        .get_or_insert_default()
        .push(header.build().into());
    let exists = ResponseBuilder::new()
        .description("It exists, and was only to be created")
        .content(PROBLEM_TYPE, problem.clone());
    put.responses
        .responses
        .insert("412".into(), exists.build().into());
}

fn describe_merge_patch(patch: &mut Operation) {
    if let Some(RefOr::T(body)) = &mut patch.request_body
        && let Some(json) = body.content.get("application/json").cloned()
    {
        body.content
            .insert("application/merge-patch+json".into(), json);
    }
}
