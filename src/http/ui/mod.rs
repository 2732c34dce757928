//! `/ui`: the dashboard's files. They are the same for everyone, and get their data from `/v1`.

use bytes::Bytes;
use hyper::header::{CONTENT_SECURITY_POLICY, HeaderValue};
use serde_json::json;

use super::parameters::{Parameter, Place};
use super::{Arguments, Problem, Response, guarded, whole};

// With no charset: the page declares its own, and the other files take it from there.
const HTML: &str = "text/html";
const CSS: &str = "text/css";
const SCRIPT: &str = "text/javascript";
const SVG: &str = "image/svg+xml";
pub const MEDIA_TYPES: [&str; 4] = [HTML, CSS, SCRIPT, SVG];

const PAGE: &str = "index.html";
const PAGE_TEXT: &str = include_str!("index.html");

static FILES: [(&str, &str, &str); 17] = [
    (PAGE, HTML, PAGE_TEXT),
    ("icon.svg", SVG, include_str!("icon.svg")),
    ("style.css", CSS, include_str!("style.css")),
    ("main.js", SCRIPT, include_str!("main.js")),
    ("api.js", SCRIPT, include_str!("api.js")),
    ("bytes.js", SCRIPT, include_str!("bytes.js")),
    ("dom.js", SCRIPT, include_str!("dom.js")),
    ("cluster.js", SCRIPT, include_str!("cluster.js")),
    ("members.js", SCRIPT, include_str!("members.js")),
    ("diagram.js", SCRIPT, include_str!("diagram.js")),
    ("events.js", SCRIPT, include_str!("events.js")),
    ("load.js", SCRIPT, include_str!("load.js")),
    ("slow.js", SCRIPT, include_str!("slow.js")),
    ("keys.js", SCRIPT, include_str!("keys.js")),
    ("causal.js", SCRIPT, include_str!("causal.js")),
    ("collection.js", SCRIPT, include_str!("collection.js")),
    ("editor.js", SCRIPT, include_str!("editor.js")),
];

/// Trusted types, with no policy to make one, have the browser refuse to parse any string as HTML.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
                      connect-src 'self'; base-uri 'none'; form-action 'none'; \
                      frame-ancestors 'none'; require-trusted-types-for 'script'; \
                      trusted-types 'none'";

pub static FILE: Parameter = Parameter {
    name: "file",
    place: Place::Path,
    description: "The file's name.",
    schema: |_| json!({ "type": "string", "enum": FILES.map(|(name, ..)| name) }),
};

/// Serves `/ui`. The page names its files by relative URLs, so that a proxy can put it under any
/// path. They are written for `/ui/`, and from here need the directory in front.
pub(super) fn page() -> Response {
    let page = PAGE_TEXT.replace("=\"./", "=\"./ui/");
    reply(HTML, page.into())
}

/// Serves `/ui/` and what is in it.
pub(super) fn file(arguments: &Arguments) -> Result<Response, Problem> {
    let wanted = arguments.bytes(&FILE).filter(|it| !it.is_empty()).unwrap_or(PAGE.as_bytes());
    let file = FILES.iter().find(|(name, ..)| name.as_bytes() == wanted);
    let &(_, media_type, text) = file.ok_or(Problem::NoSuchRoute)?;
    Ok(reply(media_type, Bytes::from_static(text.as_bytes())))
}

fn reply(media_type: &'static str, text: Bytes) -> Response {
    let mut response = guarded(media_type, whole(text));
    let headers = response.headers_mut();
    headers.insert(CONTENT_SECURITY_POLICY, HeaderValue::from_static(POLICY));
    // A site that opens the dashboard keeps no hold on its tab.
    headers.insert("cross-origin-opener-policy", HeaderValue::from_static("same-origin"));
    response
}
