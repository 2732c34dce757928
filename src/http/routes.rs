//! The one table of routes. It decides which requests are taken, and the OpenAPI document is made
//! from it.

use hyper::Method;
use schemars::{JsonSchema, Schema, SchemaGenerator};

use super::access::Need;
use super::parameters::*;
use super::{Problem, ui};
use crate::wire;

#[derive(Clone, Copy, Debug)]
pub enum Endpoint {
    Get,
    Put,
    Delete,
    Scan,
    Elements,
    Incr,
    Txn,
    Watch,
    WriteState,
    Sync,
    Status,
    OpenApi,
    Health,
    Readiness,
    Metrics,
    SlowLog,
    Members,
    AddMember,
    AmendMember,
    RemoveMember,
    Leader,
    TransferLeader,
    Backup,
    CausalGet,
    CausalPut,
    CausalDelete,
    Dashboard,
    DashboardFile,
}

impl Endpoint {
    /// Whether it is answered even when `--max-connections` is used up.
    pub fn is_probe(self) -> bool {
        matches!(self, Self::Health | Self::Readiness | Self::Metrics)
    }

    /// What it asks of its caller, on a node that has users or tokens.
    pub fn need(self) -> Need {
        match self {
            Self::Health | Self::Readiness | Self::OpenApi => Need::Nothing,
            Self::Dashboard | Self::DashboardFile => Need::Nothing,
            Self::Status | Self::Metrics | Self::Members | Self::Leader => Need::User,
            Self::WriteState | Self::SlowLog => Need::User,
            Self::Get | Self::Elements => Need::Read,
            Self::Put | Self::Delete | Self::Incr => Need::Write,
            Self::CausalGet => Need::ReadCausal,
            Self::CausalPut | Self::CausalDelete => Need::WriteCausal,
            Self::Scan | Self::Watch => Need::Range,
            Self::Txn => Need::Transaction,
            Self::Sync => Need::Writer,
            Self::AddMember | Self::AmendMember | Self::RemoveMember => Need::Admin,
            Self::TransferLeader => Need::Admin,
            Self::Backup => Need::Backup,
        }
    }

    /// Whether it goes into the slow log. The others take as long as their caller likes, or serve no keys.
    pub fn is_timed(self) -> bool {
        !matches!(self.need(), Need::Nothing | Need::User | Need::Admin | Need::Backup)
    }
}

pub enum Content {
    Json(fn(&mut SchemaGenerator) -> Schema),
    Value,
    Events,
    Text,
    Binary,
    Dashboard,
}

const fn json<T: JsonSchema>() -> Content {
    Content::Json(SchemaGenerator::subschema_for::<T>)
}

pub struct Route {
    pub endpoint: Endpoint,
    pub methods: &'static [Method],
    /// Whatever follows it is the parameter that stands in the path, if there is one.
    pub path: &'static str,
    pub summary: &'static str,
    pub parameters: &'static [&'static Parameter],
    pub body: Option<Content>,
    pub reply: Content,
    /// Beside 400, 403 and 503, which any request can get, and 401.
    pub errors: &'static [u16],
}

/// HAProxy checks with OPTIONS unless it is told otherwise.
const HEALTH_CHECK_METHODS: &[Method] = &[Method::GET, Method::HEAD, Method::OPTIONS];

pub static ROUTES: [Route; 28] = [
    Route {
        endpoint: Endpoint::Get,
        methods: &[Method::GET, Method::HEAD],
        path: "/v1/kv/",
        summary: "Read a key",
        parameters: &[&KEY, &CONSISTENCY, &AFTER, &DB],
        body: None,
        reply: Content::Value,
        errors: &[404, 409, 410, 414],
    },
    Route {
        endpoint: Endpoint::Put,
        methods: &[Method::PUT],
        path: "/v1/kv/",
        summary: "Store a value",
        parameters: &[&KEY, &DURABILITY, &TTL, &IF_MATCH, &IF_NONE_MATCH, &DB],
        body: Some(Content::Value),
        reply: json::<wire::Written>(),
        errors: &[409, 412, 413, 414, 504],
    },
    Route {
        endpoint: Endpoint::Delete,
        methods: &[Method::DELETE],
        path: "/v1/kv/",
        summary: "Delete a key, whether or not it exists",
        parameters: &[&KEY, &DURABILITY, &IF_MATCH, &IF_NONE_MATCH, &DB],
        body: None,
        reply: json::<wire::Written>(),
        errors: &[409, 412, 414, 504],
    },
    Route {
        endpoint: Endpoint::Scan,
        methods: &[Method::GET],
        path: "/v1/kv",
        summary: "Read a page of keys",
        parameters: &[&PREFIX, &START, &END, &LIMIT, &CURSOR, &CONSISTENCY, &AFTER, &DB, &TYPES],
        body: None,
        reply: json::<wire::Page>(),
        errors: &[410, 414],
    },
    Route {
        endpoint: Endpoint::Elements,
        methods: &[Method::GET],
        path: "/v1/elements/",
        summary: "Read a page of a collection's elements",
        parameters: &[&KEY, &LIMIT, &CURSOR, &CONSISTENCY, &AFTER, &DB],
        body: None,
        reply: json::<wire::Elements>(),
        errors: &[404, 409, 410, 414],
    },
    Route {
        endpoint: Endpoint::Incr,
        methods: &[Method::POST],
        path: "/v1/incr/",
        summary: "Add to a counter, which starts at zero",
        parameters: &[&KEY, &BY, &DURABILITY, &TTL, &IF_MATCH, &IF_NONE_MATCH, &DB],
        body: None,
        reply: json::<wire::Counter>(),
        errors: &[409, 412, 414, 504],
    },
    Route {
        endpoint: Endpoint::Txn,
        methods: &[Method::POST],
        path: "/v1/txn",
        summary: "Test and change several keys at one index",
        parameters: &[&DURABILITY, &DB],
        body: Some(json::<wire::Txn>()),
        reply: json::<wire::TxnReply>(),
        errors: &[409, 413, 414, 504],
    },
    Route {
        endpoint: Endpoint::Watch,
        methods: &[Method::GET],
        path: "/v1/watch",
        summary: "Follow durable writes, in order",
        parameters: &[&PREFIX, &START_AFTER, &LAST_EVENT_ID, &DB, &TYPES],
        body: None,
        reply: Content::Events,
        errors: &[410, 414],
    },
    Route {
        endpoint: Endpoint::WriteState,
        methods: &[Method::GET],
        path: "/v1/writes/",
        summary: "Ask what became of a write",
        parameters: &[&INDEX, &WAIT],
        body: None,
        reply: json::<wire::Fate>(),
        errors: &[410],
    },
    Route {
        endpoint: Endpoint::Sync,
        methods: &[Method::POST],
        path: "/v1/sync",
        summary: "Make durable every write that the leader has acknowledged",
        parameters: &[&AFTER],
        body: None,
        reply: json::<wire::Written>(),
        errors: &[410],
    },
    Route {
        endpoint: Endpoint::CausalGet,
        methods: &[Method::GET],
        path: "/v1/causal/",
        summary: "Read a causal key's siblings",
        parameters: &[&KEY, &QUORUM],
        body: None,
        reply: json::<wire::Siblings>(),
        errors: &[414],
    },
    Route {
        endpoint: Endpoint::CausalPut,
        methods: &[Method::PUT],
        path: "/v1/causal/",
        summary: "Replace the siblings that a read returned, or add one",
        parameters: &[&KEY, &CONTEXT],
        body: Some(Content::Value),
        reply: json::<wire::SiblingCount>(),
        errors: &[409, 413, 414, 504],
    },
    Route {
        endpoint: Endpoint::CausalDelete,
        methods: &[Method::DELETE],
        path: "/v1/causal/",
        summary: "Delete the siblings that a read returned",
        parameters: &[&KEY, &CONTEXT],
        body: None,
        reply: json::<wire::SiblingCount>(),
        errors: &[414, 504],
    },
    Route {
        endpoint: Endpoint::Status,
        methods: &[Method::GET, Method::HEAD],
        path: "/v1/status",
        summary: "See this node's view of the cluster",
        parameters: &[],
        body: None,
        reply: json::<wire::Status>(),
        errors: &[],
    },
    Route {
        endpoint: Endpoint::Members,
        methods: &[Method::GET],
        path: "/v1/members",
        summary: "List the members, as the leader sees them",
        parameters: &[],
        body: None,
        reply: json::<wire::Roll>(),
        errors: &[],
    },
    Route {
        endpoint: Endpoint::AddMember,
        methods: &[Method::POST],
        path: "/v1/members",
        summary: "Add a learner",
        parameters: &[],
        body: Some(json::<wire::Newcomer>()),
        reply: json::<wire::Roll>(),
        errors: &[409, 413, 504],
    },
    Route {
        endpoint: Endpoint::AmendMember,
        methods: &[Method::PATCH],
        path: "/v1/members/",
        summary: "Promote or demote a member, or have it replace another",
        parameters: &[&MEMBER],
        body: Some(json::<wire::Amendment>()),
        reply: json::<wire::Roll>(),
        errors: &[404, 409, 413, 504],
    },
    Route {
        endpoint: Endpoint::RemoveMember,
        methods: &[Method::DELETE],
        path: "/v1/members/",
        summary: "Remove a member for good",
        parameters: &[&MEMBER],
        body: None,
        reply: json::<wire::Roll>(),
        errors: &[404, 409, 504],
    },
    Route {
        endpoint: Endpoint::Leader,
        methods: &[Method::GET],
        path: "/v1/leader",
        summary: "Ask who leads",
        parameters: &[],
        body: None,
        reply: json::<wire::Leadership>(),
        errors: &[],
    },
    Route {
        endpoint: Endpoint::TransferLeader,
        methods: &[Method::PUT],
        path: "/v1/leader",
        summary: "Have a voter take over as leader",
        parameters: &[],
        body: Some(json::<wire::Leadership>()),
        reply: json::<wire::Leadership>(),
        errors: &[404, 409, 413, 504],
    },
    Route {
        endpoint: Endpoint::Backup,
        methods: &[Method::GET],
        path: "/v1/backup",
        summary: "Stream a checksummed copy of the durable state",
        parameters: &[],
        body: None,
        reply: Content::Binary,
        errors: &[],
    },
    Route {
        endpoint: Endpoint::OpenApi,
        methods: &[Method::GET, Method::HEAD],
        path: "/openapi.json",
        summary: "Get this document",
        parameters: &[],
        body: None,
        reply: json::<serde_json::Value>(),
        errors: &[],
    },
    Route {
        endpoint: Endpoint::Health,
        methods: HEALTH_CHECK_METHODS,
        path: "/healthz",
        summary: "Check that this node is alive",
        parameters: &[],
        body: None,
        reply: Content::Text,
        errors: &[],
    },
    Route {
        endpoint: Endpoint::Readiness,
        methods: HEALTH_CHECK_METHODS,
        path: "/readyz",
        summary: "Check that this node can serve",
        parameters: &[],
        body: None,
        reply: Content::Text,
        errors: &[],
    },
    Route {
        endpoint: Endpoint::Metrics,
        methods: &[Method::GET, Method::HEAD],
        path: "/metrics",
        summary: "Get this node's metrics, for Prometheus",
        parameters: &[],
        body: None,
        reply: Content::Text,
        errors: &[],
    },
    Route {
        endpoint: Endpoint::SlowLog,
        methods: &[Method::GET],
        path: "/v1/slowlog",
        summary: "List the latest requests that took this node long",
        parameters: &[],
        body: None,
        reply: json::<wire::SlowLog>(),
        errors: &[],
    },
    Route {
        endpoint: Endpoint::Dashboard,
        methods: &[Method::GET, Method::HEAD],
        path: "/ui",
        summary: "Open the dashboard, in a browser",
        parameters: &[],
        body: None,
        reply: Content::Dashboard,
        errors: &[],
    },
    Route {
        endpoint: Endpoint::DashboardFile,
        methods: &[Method::GET, Method::HEAD],
        path: "/ui/",
        summary: "Get a file of the dashboard",
        parameters: &[&ui::FILE],
        body: None,
        reply: Content::Dashboard,
        errors: &[404],
    },
];

/// Returns the route, and what follows its path.
pub fn find<'a>(method: &Method, path: &'a str) -> Result<(&'static Route, &'a str), Problem> {
    let matching = || {
        let rests = ROUTES.iter().filter_map(|it| Some((it, path.strip_prefix(it.path)?)));
        rests.filter(|(route, rest)| rest.is_empty() || route.path.ends_with('/'))
    };
    matching().find(|(route, _)| route.methods.contains(method)).ok_or_else(|| {
        let allowed: Vec<_> = matching().flat_map(|it| it.0.methods).map(Method::as_str).collect();
        match allowed.is_empty() {
            true => Problem::NoSuchRoute,
            false => Problem::MethodNotAllowed(allowed.join(", ")),
        }
    })
}
