//! `/openapi.json`, made from the table of routes and the types that they send.

use hyper::{Method, StatusCode};
use schemars::SchemaGenerator;
use schemars::generate::SchemaSettings;
use serde_json::{Value, json};

use super::access::Need;
use super::parameters::{Parameter, Place};
use super::routes::{Content, ROUTES, Route};
use super::ui;
use crate::wire;

pub fn document() -> Value {
    let mut settings = SchemaSettings::draft2020_12();
    settings.definitions_path = "/components/schemas".into();
    let generator = &mut settings.into_generator();

    let mut paths = json!({});
    for route in &ROUTES {
        let in_path = route.parameters.iter().find(|it| it.place == Place::Path);
        let rest = in_path.map(|it| format!("{{{}}}", it.name)).unwrap_or_default();
        for method in route.methods {
            let (path, name) = (format!("{}{rest}", route.path), method.as_str().to_lowercase());
            paths[path][name] = operation(generator, route, method);
        }
    }
    json!({
        "openapi": "3.1.0",
        "info": {
            "title": "Ratchet",
            "version": env!("CARGO_PKG_VERSION"),
            "description": env!("CARGO_PKG_DESCRIPTION"),
        },
        "paths": paths,
        "components": {
            "schemas": generator.take_definitions(true),
            "securitySchemes": {
                "token": { "type": "http", "scheme": "bearer" },
                "user": { "type": "http", "scheme": "basic" },
            },
        },
    })
}

fn operation(generator: &mut SchemaGenerator, route: &Route, method: &Method) -> Value {
    let has_body = method != Method::HEAD;
    let mut responses = json!({});
    let guarded = route.endpoint.need() != Need::Nothing;
    for &status in [200, 400, 403, 503].iter().chain(route.errors).chain(guarded.then_some(&401)) {
        let reason = StatusCode::from_u16(status).ok().and_then(|it| it.canonical_reason());
        let mut response = json!({ "description": reason });
        if has_body && status == 200 {
            response["content"] = content(generator, &route.reply);
        } else if has_body {
            let schema = generator.subschema_for::<wire::Problem>();
            response["content"] = json!({ "application/problem+json": { "schema": schema } });
        }
        responses[status.to_string()] = response;
    }
    if let Content::Value = route.reply {
        let header = |text| json!({ "description": text, "schema": { "type": "string" } });
        responses["200"]["headers"] = json!({
            "ETag": header("The index of the write that stored the value, in quotes."),
            "Ratchet-Node": header("The node whose state answered."),
            "Ratchet-TTL": header("How much longer the key has to live, if it has a deadline."),
        });
    }

    let parameters: Vec<_> = route.parameters.iter().map(|it| parameter(generator, it)).collect();
    let variant = match *method {
        Method::HEAD => "Headers",
        Method::OPTIONS => "Options",
        _ => "",
    };
    let mut operation = json!({
        "operationId": format!("{:?}{variant}", route.endpoint),
        "summary": route.summary,
        "parameters": parameters,
        "responses": responses,
    });
    if guarded {
        // The empty requirement is for a node that has no users or tokens.
        operation["security"] = json!([{}, { "token": [] }, { "user": [] }]);
    }
    if let Some(body) = &route.body {
        let required = !matches!(body, Content::Value);
        operation["requestBody"] =
            json!({ "required": required, "content": content(generator, body) });
    }
    operation
}

fn parameter(generator: &mut SchemaGenerator, parameter: &Parameter) -> Value {
    json!({
        "name": parameter.name,
        "in": parameter.place,
        "required": parameter.place == Place::Path,
        "description": parameter.description,
        "schema": (parameter.schema)(generator),
    })
}

fn content(generator: &mut SchemaGenerator, content: &Content) -> Value {
    match content {
        Content::Json(schema) => json!({ "application/json": { "schema": schema(generator) } }),
        Content::Value | Content::Binary => {
            let schema = json!({ "type": "string", "format": "binary" });
            json!({ "application/octet-stream": { "schema": schema } })
        }
        Content::Text => json!({ "text/plain": { "schema": { "type": "string" } } }),
        Content::Dashboard => {
            let schema = json!({ "schema": { "type": "string" } });
            ui::MEDIA_TYPES.iter().map(|&it| (it, schema.clone())).collect()
        }
        Content::Events => {
            let description = "Events `put` and `delete`, whose data is an Item. Of those that \
                               share an index, only the last has an id.";
            json!({ "text/event-stream": { "schema": { "description": description } } })
        }
    }
}
