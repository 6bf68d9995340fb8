"""A Celery application: "work" runs a worker, and "send" gives it tasks, one of them to be retried."""
import os
import sys
from urllib.parse import urlparse

from celery import Celery

app = Celery("squares", broker="sqs://" + urlparse(os.environ["ENDPOINT"]).netloc)
app.conf.update(task_acks_late=True, worker_redirect_stdouts=False)


@app.task(name="square", bind=True)
def square(task, n):
    if n == 3 and task.request.retries == 0:
        raise task.retry(countdown=1)
    print("result", n * n, flush=True)


if sys.argv[1] == "work":
    app.worker_main(["--quiet", "worker", "--concurrency", "1"])
else:
    for n in range(4):
        square.delay(n)
