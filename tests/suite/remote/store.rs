//! A remote store that counts requests and round trips, and an executor for it.

use std::collections::VecDeque;
use std::pin::pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Wake, Waker};

use ext4_extents::remote::AsyncSource;

use crate::model::sources::Injected;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Traffic {
    pub rounds: usize,
    pub requests: usize,
    pub bytes: usize,
    pub most_in_flight: usize,
    pub polls: usize,
}

#[derive(Debug, Default)]
struct State {
    traffic: Traffic,
    in_flight: VecDeque<Waker>,
    /// The number of requests answered so far. Requests are answered in order.
    answered: usize,
}

#[derive(Debug, Default)]
pub struct Store<'a> {
    image: &'a [u8],
    state: Mutex<State>,
    /// The index of the request that fails, counted from the start of each `run`.
    pub failing: Option<usize>,
    /// Whether each round trip answers only one request, rather than all that are in flight.
    pub answers_one_at_a_time: bool,
    pub longest_answer: Option<usize>,
}

impl<'a> Store<'a> {
    pub fn new(image: &'a [u8]) -> Self {
        Self { image, ..Self::default() }
    }

    pub fn run<T>(&self, future: impl Future<Output = T> + Send) -> (T, Traffic) {
        let (output, traffic) = self.run_for(usize::MAX, future);
        (output.unwrap(), traffic)
    }

    /// Polls `future` for at most `rounds` round trips. If it has not finished by then, drops it and
    /// returns `None`.
    pub fn run_for<T>(
        &self,
        rounds: usize,
        future: impl Future<Output = T>,
    ) -> (Option<T>, Traffic) {
        struct Task(Mutex<bool>);
        impl Wake for Task {
            fn wake(self: Arc<Self>) {
                *self.0.lock().unwrap() = true;
            }
        }

        *self.state.lock().unwrap() = State::default();
        let (mut future, task) = (pin!(future), Arc::new(Task(Mutex::new(false))));
        let waker = Waker::from(Arc::clone(&task));
        loop {
            let polled = future.as_mut().poll(&mut Context::from_waker(&waker));
            let mut state = self.state.lock().unwrap();
            match polled {
                Poll::Ready(output) => return (Some(output), state.traffic),
                Poll::Pending if state.traffic.rounds == rounds => return (None, state.traffic),
                Poll::Pending => state.traffic.rounds += 1,
            }
            let count = if self.answers_one_at_a_time { 1 } else { state.in_flight.len() };
            state.answered += count;
            state.in_flight.drain(..count).for_each(Waker::wake);
            assert!(std::mem::take(&mut *task.0.lock().unwrap()), "the task was not woken");
        }
    }
}

impl<'a> AsyncSource for &Store<'a> {
    type Bytes = &'a [u8];
    type Error = Injected;

    fn fetch(
        &self,
        offset: u64,
        length: usize,
    ) -> impl Future<Output = Result<&'a [u8], Injected>> {
        assert!(length <= 8 << 20);
        let mut number = None;
        std::future::poll_fn(move |context| {
            let State { traffic, in_flight, answered } = &mut *self.state.lock().unwrap();
            traffic.polls += 1;
            let number = *number.get_or_insert_with(|| {
                in_flight.push_back(context.waker().clone());
                traffic.most_in_flight = traffic.most_in_flight.max(in_flight.len());
                (traffic.requests, traffic.bytes) = (traffic.requests + 1, traffic.bytes + length);
                traffic.requests - 1
            });
            if number >= *answered {
                return Poll::Pending;
            } else if self.failing == Some(number) {
                return Poll::Ready(Err(Injected(number)));
            }
            let rest = &self.image[offset.min(self.image.len() as u64) as usize..];
            let length = length.min(self.longest_answer.unwrap_or(length));
            Poll::Ready(Ok(&rest[..length.min(rest.len())]))
        })
    }
}
