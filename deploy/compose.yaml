name: fairamp

services:
  csms:
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    init: true
    restart: unless-stopped
    stop_grace_period: 15s
    shm_size: 256m
    ulimits:
      nofile: 65536
    environment:
      # Passed on if they are set. TZ is the provider's zone until `csms provider set --timezone` gives one.
      - CSMS_PROVIDER_ID
      - CSMS_PUBLIC_URL
      - CSMS_TRUSTED_PROXY
      - TZ
    ports:
      - 127.0.0.1:8080:8080
      # CHARGERS_ADDRESS=0.0.0.0 opens it to the network.
      - ${CHARGERS_ADDRESS:-127.0.0.1}:9000:9000
    volumes:
      # It also holds secret.key, which is in no backup. Keep a copy of that.
      - data:/var/lib/fairamp

volumes:
  data:
