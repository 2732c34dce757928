# Sidekiq jobs, for the queue $QUEUE. Each pushes its result to the list that its first argument names.

require "sidekiq"
require "sidekiq/api"

# Sidekiq 6.4 calls redis-rb 4.8 in ways that it would warn about on every job.
Redis.silence_deprecations = true
Sidekiq.default_worker_options = { queue: ENV.fetch("QUEUE") }
# By default, Sidekiq first looks for jobs that are due after 10 to 15 s.
Sidekiq.options[:poll_interval_average] = 0.5

class Add
  include Sidekiq::Worker

  def perform(results, left, right)
    Sidekiq.redis { |redis| redis.rpush(results, left + right) }
  end
end

class SucceedOnSecondAttempt
  include Sidekiq::Worker
  # Sidekiq adds up to 9 s at random.
  sidekiq_retry_in { 1 }

  def perform(results)
    attempt = Sidekiq.redis { |redis| redis.incr("#{results}:attempts") }
    raise "attempt #{attempt} fails on purpose" if attempt < 2

    Sidekiq.redis { |redis| redis.rpush(results, attempt) }
  end
end

class AlwaysFail
  include Sidekiq::Worker
  sidekiq_options retry: 0

  def perform
    raise "fails on purpose"
  end
end
