//! Debian's nginx and HAProxy, run on the configurations in docs/proxies.md.

use std::fs;
use std::net::{SocketAddr, TcpStream};
use std::ops::Deref;

use ratchet_harness::{Client, Cluster, Script, Shell, wait_until};

const PAGE: &str = include_str!("../../../docs/proxies.md");
/// The sandbox's ports for a node of this id are free for the proxy.
const PORT_ID: u64 = 20;

#[derive(Clone, Copy, Debug)]
pub enum Kind {
    Nginx,
    HaProxy,
}

impl Kind {
    pub const ALL: [Self; 2] = [Self::Nginx, Self::HaProxy];
}

/// Dereferences to a client of its HTTP port.
pub struct Proxy {
    client: Client,
    pub redis_address: SocketAddr,
    script: Script,
}

impl Proxy {
    /// In front of the first three nodes. The page's addresses are all that is changed.
    pub fn before(cluster: &Cluster, kind: Kind) -> Self {
        let ports = &cluster.sandbox.ports;
        let mut page = PAGE
            .replace("192.0.2.10:7400", &ports.http(PORT_ID).to_string())
            .replace("192.0.2.10:6380", &ports.redis(PORT_ID).to_string());
        for id in 1..=3 {
            page = page
                .replace(&format!("db{id}.example:7401"), &ports.http(id).to_string())
                .replace(&format!("db{id}.example:6379"), &ports.redis(id).to_string());
        }
        match kind {
            Kind::Nginx => {
                let [http, stream] = blocks(&page, "nginx");
                Self::nginx(cluster, http, stream)
            }
            Kind::HaProxy => {
                let [sections] = blocks(&page, "haproxy");
                Self::run(cluster, sections, "haproxy -db -f proxy.conf")
            }
        }
    }

    /// An nginx in front of the first node, with nothing but `proxy_pass`.
    pub fn bare_nginx(cluster: &Cluster) -> Self {
        let (own, node) = (cluster.sandbox.ports.http(PORT_ID), cluster.node(1).url(""));
        let server = format!("server {{ listen {own}; location / {{ proxy_pass {node}; }} }}");
        Self::nginx(cluster, &server, "")
    }

    /// Stands in for Debian's nginx.conf, with every file in the sandbox.
    fn nginx(cluster: &Cluster, http: &str, stream: &str) -> Self {
        let directories = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
            .map(|name| format!("{name}_temp_path nginx-{name};"))
            .concat();
        let config = format!(
            "load_module /usr/lib/nginx/modules/ngx_stream_module.so;
             daemon off; master_process off; pid nginx.pid; error_log stderr; events {{}}
             http {{ access_log off; {directories}\n{http} }}
             {stream}"
        );
        Self::run(cluster, &config, "nginx -e stderr -p \"$PWD\" -c proxy.conf")
    }

    fn run(cluster: &Cluster, config: &str, command: &str) -> Self {
        fs::write(cluster.sandbox.path("proxy.conf"), config).unwrap();
        let mut script = Shell::new(cluster).spawn(&format!("PATH+=:/usr/sbin; exec {command}"));
        let ports = &cluster.sandbox.ports;
        wait_until("the proxy listens", || {
            assert_eq!(script.0.exit_status(), None, "{}", script.0.stderr());
            TcpStream::connect(ports.http(PORT_ID)).is_ok()
        });
        let client = Client::new(ports.http(PORT_ID));
        Self { client, redis_address: ports.redis(PORT_ID), script }
    }

    pub fn log(&self) -> String {
        self.script.0.stderr()
    }
}

impl Deref for Proxy {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.client
    }
}

/// All of a page's blocks of code in one language.
#[track_caller]
pub fn blocks<'a, const COUNT: usize>(page: &'a str, language: &str) -> [&'a str; COUNT] {
    let fenced = page.split("```").skip(1).step_by(2);
    let found = fenced.filter_map(|block| block.strip_prefix(language)?.strip_prefix('\n'));
    found.collect::<Vec<_>>().try_into().unwrap()
}
