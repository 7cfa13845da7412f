//! Prometheus metrics. Every label is a fixed word or the name of a policy or a lock, never a sender's text.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use http::{Response, StatusCode, header};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::Registry;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;

use super::queue::Queue;
use crate::config::Config;
use crate::policy::{Decision, Handler};
use crate::protocol::fleet::HeldRevision;
use crate::protocol::lock::LockName;

const MAX_CONNECTIONS: usize = 32;
const CONNECTION_TIME: Duration = Duration::from_secs(5);

/// Shown from the start, so that the first of a kind is an increase.
const DROP_REASONS: [&str; 9] =
    ["filtered", "malformed", "unknown_key", "skew", "expired", "overflow", "replay", "signature", "verb"];

const FLEET_GAUGES: [(&str, &str); 4] = [
    ("fleet_revision", "The number of the revision that this listener holds, or 0"),
    ("fleet_member", "1 if this node is a member of that revision"),
    ("fleet_expires_timestamp_seconds", "When that revision stops giving verbs, or 0 for never"),
    ("fleet_refused_policies", "Deployed policies that this listener refused"),
];

type Label = [(&'static str, &'static str); 1];
type Labels = Vec<(&'static str, String)>;

pub struct Metrics {
    dropped: Family<Label, Counter>,
    messages: Family<Labels, Counter>,
    durations: Family<Labels, Histogram, fn() -> Histogram>,
    reloads: Family<Label, Counter>,
    disconnects: Counter,
    unsent: Counter,
    lock_waits: Family<Labels, Histogram, fn() -> Histogram>,
    lost_leases: Family<Labels, Counter>,
    /// In the order of [`FLEET_GAUGES`].
    fleet: [Gauge; 4],
}

impl Metrics {
    pub async fn serve(address: SocketAddr, queue: Arc<Queue>, has_fleet: bool) -> Result<Arc<Self>> {
        let socket = TcpListener::bind(address).await.with_context(|| format!("cannot serve metrics on {address}"))?;
        tracing::info!("metrics are at http://{}/metrics", socket.local_addr()?);
        let metrics = Self {
            dropped: Family::default(),
            messages: Family::default(),
            durations: Family::new_with_constructor(|| Histogram::new(exponential_buckets(0.0001, 4.0, 12))),
            reloads: Family::default(),
            disconnects: Counter::default(),
            unsent: Counter::default(),
            lock_waits: Family::new_with_constructor(|| Histogram::new(exponential_buckets(0.001, 4.0, 12))),
            lost_leases: Family::default(),
            fleet: Default::default(),
        };
        DROP_REASONS.into_iter().for_each(|reason| metrics.dropped(reason, 0));
        ["ok", "failed"].into_iter().for_each(|result| drop(metrics.reloads.get_or_create(&[("result", result)])));
        let queued = Gauge::default();
        let mut registry = Registry::with_prefix("remaphore");
        registry.register("dropped", "Messages that were filtered out or did not count", metrics.dropped.clone());
        registry.register("messages", "Verified messages, by what became of them", metrics.messages.clone());
        registry.register(
            "message_duration_seconds",
            "Time from verification to the decision's end",
            metrics.durations.clone(),
        );
        registry.register("reloads", "Reloads", metrics.reloads.clone());
        registry.register("disconnects", "Connections to a server that were lost", metrics.disconnects.clone());
        registry.register("unsent_replies", "Replies that could not be sent", metrics.unsent.clone());
        registry.register(
            "lock_wait_seconds",
            "Waits for a slot of a lock, by how they ended",
            metrics.lock_waits.clone(),
        );
        registry.register("lock_lost_leases", "Slots that were lost while a policy ran", metrics.lost_leases.clone());
        registry.register("queued_messages", "Verified messages that are waiting or running", queued.clone());
        for ((name, help), gauge) in FLEET_GAUGES.into_iter().zip(&metrics.fleet).filter(|_| has_fleet) {
            registry.register(name, help, gauge.clone());
        }
        tokio::spawn(accept(socket, Arc::new(MetricsPage { registry, queue, queued })));
        Ok(Arc::new(metrics))
    }

    pub fn dropped(&self, reason: &'static str, messages: u64) {
        self.dropped.get_or_create(&[("reason", reason)]).inc_by(messages);
    }

    pub fn concluded(&self, decision: &Decision, elapsed: Duration) {
        let handler = decision.handler.as_ref();
        let policy = handler.and_then(Handler::policy).map(|policy| policy.name.clone());
        let mut labels =
            vec![("handler", handler.map_or("none", Handler::kind).to_owned()), ("policy", policy.unwrap_or_default())];
        self.durations.get_or_create(&labels).observe(elapsed.as_secs_f64());
        labels.push(("decision", decision.kind.name().to_owned()));
        self.messages.get_or_create(&labels).inc();
    }

    pub fn reloaded(&self, succeeded: bool) {
        self.reloads.get_or_create(&[("result", if succeeded { "ok" } else { "failed" })]).inc();
    }

    pub fn fleet(&self, held: Option<&HeldRevision>, config: &Config, refused: usize) {
        let header = held.map(|held| held.revision().header());
        let member = held.and_then(|held| held.contents().member_with(config.identities.default_key().public()));
        let expiry = header.and_then(|header| header.expires_ns()).unwrap_or_default() / 1_000_000_000;
        let values = [header.map_or(0, |header| header.number), member.is_some().into(), expiry, refused as u64];
        for (gauge, value) in self.fleet.iter().zip(values) {
            gauge.set(value as i64);
        }
    }

    pub fn waited_for_lock(&self, lock: &LockName, result: &str, time: Duration) {
        let labels = vec![("lock", lock.to_string()), ("result", result.into())];
        self.lock_waits.get_or_create(&labels).observe(time.as_secs_f64());
        // So that the first loss is an increase.
        drop(self.lost_leases.get_or_create(&vec![("lock", lock.to_string())]));
    }

    pub fn lost_lease(&self, lock: &LockName) {
        self.lost_leases.get_or_create(&vec![("lock", lock.to_string())]).inc();
    }

    pub fn disconnected(&self) {
        self.disconnects.inc();
    }

    pub fn unsent(&self) {
        self.unsent.inc();
    }
}

struct MetricsPage {
    registry: Registry,
    queue: Arc<Queue>,
    /// Set for each scrape, so that a message pays nothing for it.
    queued: Gauge,
}

async fn accept(socket: TcpListener, page: Arc<MetricsPage>) {
    let slots = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    while let Ok(slot) = slots.clone().acquire_owned().await {
        let Ok((stream, _)) = socket.accept().await else {
            // Most likely we are out of descriptors, and trying at once would spin.
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        let page = page.clone();
        let service =
            service_fn(move |request| std::future::ready(Ok::<_, Infallible>(respond(&page, request.uri().path()))));
        let connection = http1::Builder::new().keep_alive(false).serve_connection(TokioIo::new(stream), service);
        tokio::spawn(async move {
            let _ = tokio::time::timeout(CONNECTION_TIME, connection).await;
            drop(slot);
        });
    }
}

fn respond(MetricsPage { registry, queue, queued }: &MetricsPage, path: &str) -> Response<String> {
    queued.set(queue.len() as i64);
    let mut response = Response::new(String::new());
    if path == "/metrics" && prometheus_client::encoding::text::encode(response.body_mut(), registry).is_ok() {
        let format = header::HeaderValue::from_static("application/openmetrics-text; version=1.0.0; charset=utf-8");
        response.headers_mut().insert(header::CONTENT_TYPE, format);
    } else {
        *response.status_mut() = StatusCode::NOT_FOUND;
    }
    response
}
