//! The OpenAPI document. Its schemas come from the types that requests are read into.

use utoipa::{
    Modify, OpenApi,
    openapi::{
        self, Content, ObjectBuilder, Ref, RefOr, Required, ResponseBuilder, Type,
        path::{Operation, ParameterBuilder, ParameterIn},
        security::{Http, HttpAuthScheme, SecurityScheme},
    },
};

use super::{
    problem::Problem,
    routes::{bearers, calls, events, floor, keys, mikey, nodes, service, status_page, xml},
};

const PROBLEM_TYPE: &str = "application/problem+json";

#[derive(OpenApi)]
#[openapi(
    paths(
        keys::list, keys::get, keys::put, keys::patch, keys::delete, keys::usage,
        bearers::list, bearers::get, bearers::put, bearers::delete,
        calls::list, calls::get, calls::put, calls::patch, calls::delete, calls::status, calls::keep_alive, calls::page,
        calls::list_legs, calls::get_leg, calls::put_leg, calls::patch_leg, calls::delete_leg,
        floor::get, floor::grant, floor::revoke, floor::raise, floor::cancel,
        mikey::receive, mikey::send, mikey::redirect, mikey::status,
        xml::encrypt, xml::decrypt, xml::sign, xml::verify, xml::reprotect, xml::seed,
        events::stream, status_page::overview, status_page::hops, nodes::list,
        service::health, service::readiness, service::metrics, service::openapi, service::drain,
    ),
    components(schemas(Problem)),
    security(("token" = [])),
    modifiers(&Conventions),
)]
pub(super) struct Document;

/// What holds for every operation.
struct Conventions;

impl Modify for Conventions {
    fn modify(&self, document: &mut openapi::OpenApi) {
        let components = document.components.get_or_insert_default();
        components.add_security_scheme(
            "token",
            SecurityScheme::Http(Http::new(HttpAuthScheme::Bearer)),
        );
        let problem = Content::new(Some(Ref::from_schema_name("Problem")));
        let refusal = ResponseBuilder::new()
            .description("Refused; nothing has changed")
            .content(PROBLEM_TYPE, problem.clone())
            .build();
        for item in document.paths.paths.values_mut() {
            if let Some(put) = &mut item.put {
                describe_create_only(put, &problem);
            }
            item.patch.iter_mut().for_each(describe_merge_patch);
            for operation in [
                &mut item.get,
                &mut item.put,
                &mut item.patch,
                &mut item.post,
                &mut item.delete,
            ]
            .into_iter()
            .flatten()
            {
                operation
                    .responses
                    .responses
                    .insert("default".into(), RefOr::T(refusal.clone()));
                // Handlers of different resources share their names.
                let tag = operation
                    .tags
                    .iter()
                    .flatten()
                    .next()
                    .cloned()
                    .unwrap_or_default();
                operation.operation_id = operation
                    .operation_id
                    .take()
                    .map(|name| format!("{tag}_{name}"));
            }
        }
    }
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
