//! Takes a request to whatever answers it.

use std::sync::Arc;
use std::time::Duration;

use http_body_util::{BodyExt, LengthLimitError, Limited};
use hyper::body::{Body as _, Bytes, Incoming};
use hyper::header::{self, HeaderName};
use hyper::http::request::Parts;
use hyper::http::uri::Authority;
use hyper::{Method, Request, StatusCode};
use serde_json::json;
use tokio::time::timeout;

use super::connection::Client;
use super::datastore::Current;
use super::response::{self, Response};
use super::{media, read, stream, write};
use crate::restconf::access::Rights;
use crate::restconf::query::Parameters;
use crate::restconf::resource::{self, Resource};
use crate::restconf::{Error, Problem, library};

const MAX_BODY_BYTES: usize = 1 << 20;
const BODY_PATIENCE: Duration = Duration::from_secs(10);
const ACCEPT_PATCH: HeaderName = HeaderName::from_static("accept-patch");

/// A request, who has made it, and the datastore as it then was.
pub struct Exchange {
    pub client: Arc<Client>,
    pub current: Arc<Current>,
    pub head: Parts,
}

impl Exchange {
    pub fn rights(&self) -> Rights<'_> {
        Rights::of(&self.client.user, &self.current.nacm)
    }

    pub fn parameters(&self) -> Result<Parameters, Problem> {
        Parameters::parse(self.head.uri.query().unwrap_or_default())
    }

    /// The scheme and authority by which the client has reached us.
    pub fn origin(&self) -> String {
        let host = self.head.headers.get(header::HOST);
        match host.and_then(|host| Authority::try_from(host.as_bytes()).ok()) {
            Some(authority) => format!("https://{authority}"),
            None => format!("https://{}", self.client.local),
        }
    }
}

pub async fn answer(client: Arc<Client>, request: Request<Incoming>) -> Response {
    let (head, body) = request.into_parts();
    let exchange = Exchange {
        current: client.server.datastore.current(),
        client,
        head,
    };
    route(exchange, body)
        .await
        .unwrap_or_else(|error| response::refusal(&error))
}

async fn route(exchange: Exchange, body: Incoming) -> Result<Response, Error> {
    exchange.client.check_certificate(&exchange.current)?;
    let resource = Resource::parse(exchange.head.uri.path())?;
    let methods = resource.methods();
    let method = &exchange.head.method;
    if !methods.split(", ").any(|allowed| allowed == method) {
        return Err(Problem::MethodNotAllowed(methods).into());
    }
    if method == Method::OPTIONS {
        let mut response = response::empty(StatusCode::OK);
        response::set_header(&mut response, header::ALLOW, methods);
        response::set_header(&mut response, ACCEPT_PATCH, media::PATCHES);
        return Ok(response);
    }
    let document = |media_type| {
        media::check_accepted(&exchange.head.headers, media_type)?;
        exchange.parameters()?.finish()
    };
    match resource {
        Resource::Data(datastore, target) => {
            media::check_accepted(&exchange.head.headers, media::DATA)?;
            if method.is_safe() {
                return read::answer(exchange, datastore, target).await;
            }
            Ok(write::answer(exchange, datastore, target, receive(body).await?).await)
        }
        Resource::Stream => {
            document(media::EVENTS)?;
            stream::answer(exchange)
        }
        Resource::Api => {
            media::check_accepted(&exchange.head.headers, media::DATA)?;
            Ok(response::json(&resource::api(exchange.parameters()?)?))
        }
        Resource::Operations => {
            document(media::DATA)?;
            Ok(response::json(&json!({"ietf-restconf:operations": {}})))
        }
        Resource::LibraryVersion => {
            document(media::DATA)?;
            Ok(response::json(
                &json!({"ietf-restconf:yang-library-version": library::version()}),
            ))
        }
        // Each has one form, and clients ask for it with whatever `Accept` they use for the rest.
        Resource::HostMeta => Ok(response::whole(media::HOST_META, resource::HOST_META)),
        Resource::Module(text) => Ok(response::whole(media::MODULE, text)),
    }
}

async fn receive(body: Incoming) -> Result<Bytes, Problem> {
    if body.size_hint().lower() > MAX_BODY_BYTES as u64 {
        return Err(Problem::BodyTooBig(MAX_BODY_BYTES));
    }
    match timeout(BODY_PATIENCE, Limited::new(body, MAX_BODY_BYTES).collect()).await {
        Ok(Ok(body)) => Ok(body.to_bytes()),
        Ok(Err(error)) if error.is::<LengthLimitError>() => Err(Problem::BodyTooBig(MAX_BODY_BYTES)),
        Ok(Err(_)) | Err(_) => Err(Problem::BodyIncomplete),
    }
}
