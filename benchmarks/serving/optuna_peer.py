"""Visitors a second by ask-and-tell through Optuna's gRPC storage proxy on SQLite.

It runs in an environment of its own, with optuna, grpcio and protobuf. The sampler is the
cheapest, random, so that storage is all that is measured.
"""

import multiprocessing
import socket
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import optuna

VISITORS = 400

warnings.simplefilter("ignore", optuna.exceptions.ExperimentalWarning)


def serve(folder: str, port: int) -> None:
    optuna.logging.disable_default_handler()
    storage = optuna.storages.get_storage(f"sqlite:///{folder}/optuna.db")
    optuna.storages.run_grpc_proxy_server(storage, host="127.0.0.1", port=port)


def visitors_per_second(port: int, callers: int) -> float:
    storage = optuna.storages.GrpcStorageProxy(host="127.0.0.1", port=port)
    storage.wait_server_ready(60)
    study = optuna.create_study(storage=storage, sampler=optuna.samplers.RandomSampler(1))

    def visit(index: int) -> None:
        trial = study.ask()
        trial.suggest_categorical("candidate", list(range(32)))
        study.tell(trial, index % 2)

    start = time.perf_counter()
    with ThreadPoolExecutor(callers) as pool:
        list(pool.map(visit, range(VISITORS)))
    return VISITORS / (time.perf_counter() - start)


if __name__ == "__main__":
    optuna.logging.disable_default_handler()
    with socket.create_server(("127.0.0.1", 0)) as probe:
        free_port = probe.getsockname()[1]
    server = multiprocessing.get_context("spawn").Process(
        target=serve, args=(sys.argv[1], free_port)
    )
    server.start()
    try:
        print(optuna.__version__, max(visitors_per_second(free_port, n) for n in (1, 4)))
    finally:
        server.kill()
