//! The daemon's end of `mcastd monitor`.

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::UnixStream;
use tokio::time::timeout;

use crate::daemon::management::events::{self, READER_PATIENCE};
use crate::state::Answer;

const EVENTS_PER_WRITE: usize = 256;

/// Answers the request, and then writes a line for each event until the client hangs up or falls behind.
pub async fn serve(stream: &mut UnixStream) -> Option<()> {
    let subscription = events::subscribe(None);
    let answer: Answer<()> = subscription.as_ref().map(|_| ()).map_err(ToString::to_string);
    let mut lines = serde_json::to_string(&answer).ok()? + "\n";
    write(stream, &lines).await?;

    let mut subscription = subscription.ok()?;
    let mut notifications = Vec::new();
    loop {
        tokio::select! {
            _ = subscription.recv_many(&mut notifications, EVENTS_PER_WRITE) => {}
            _ = stream.read_u8() => return None,
        }
        if notifications.is_empty() {
            return None;
        }
        lines.clear();
        for notification in notifications.drain(..) {
            lines.push_str(&notification.line);
            lines.push('\n');
        }
        write(stream, &lines).await?;
    }
}

async fn write(stream: &mut UnixStream, lines: &str) -> Option<()> {
    timeout(READER_PATIENCE, stream.write_all(lines.as_bytes()))
        .await
        .ok()?
        .ok()
}
