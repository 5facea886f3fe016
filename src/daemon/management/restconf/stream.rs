//! The event stream (RFC 8040 section 6).

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use hyper::Method;
use tokio::time::{interval, timeout};

use super::connection::Client;
use super::datastore::Current;
use super::exchange::Exchange;
use super::media;
use super::response::{self, BodySender, Response};
use crate::daemon::management::events::{self, READER_PATIENCE, Subscription};
use crate::restconf::access::Rights;
use crate::restconf::{Error, Problem};
use crate::state::event::{MODULE, Notification};

const EVENTS_PER_WRITE: usize = 256;
/// A comment this often keeps the path open, and finds a client that has gone or whose certificate has expired.
const HEARTBEAT: Duration = Duration::from_secs(5);

pub fn answer(exchange: Exchange) -> Result<Response, Error> {
    let (sender, response) = response::streamed(media::EVENTS);
    if exchange.head.method == Method::GET {
        let subscription =
            events::subscribe(Some(&exchange.client.user)).map_err(|error| Problem::Busy(error.to_string()))?;
        tokio::spawn(forward(exchange.client, subscription, sender));
    }
    Ok(response)
}

async fn forward(client: Arc<Client>, mut subscription: Subscription, mut sender: BodySender) -> Option<()> {
    let mut changes = client.server.datastore.changes();
    let mut heartbeat = interval(HEARTBEAT);
    let mut current = client.server.datastore.current();
    let mut notifications = Vec::new();
    loop {
        let is_heartbeat = tokio::select! {
            count = subscription.recv_many(&mut notifications, EVENTS_PER_WRITE) => (count > 0).then_some(false)?,
            _ = heartbeat.tick() => true,
        };
        if is_heartbeat || changes.has_changed().ok()? {
            current = Arc::clone(&changes.borrow_and_update());
            client.check_certificate(&current).ok()?;
        }
        let text = if is_heartbeat {
            ":\n\n".to_owned()
        } else {
            messages(&client, &current, &notifications)
        };
        notifications.clear();
        timeout(READER_PATIENCE, sender.send_data(text.into()))
            .await
            .ok()?
            .ok()?;
    }
}

fn messages(client: &Client, current: &Current, notifications: &[Arc<Notification>]) -> String {
    let rights = Rights::of(&client.user, &current.nacm);
    let mut text = String::new();
    for notification in notifications {
        if rights.may_hear(MODULE, notification.name) {
            text += &format!("data: {}\n\n", notification.line);
        } else {
            client.server.denied_notifications.fetch_add(1, Ordering::Relaxed);
        }
    }
    text
}
