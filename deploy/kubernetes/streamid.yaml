# Set the image, the broker and the feeders, then: kubectl apply -f deploy/kubernetes/
apiVersion: v1
kind: ConfigMap
metadata:
  name: streamid
data:
  streamid.toml: |
    [kafka]
    bootstrap = "kafka:9092"
    # security_protocol = "SASL_SSL"
    # sasl_username = "streamid"
    # sasl_password_file = "/etc/streamid-secrets/password"

    [http]
    listen = "0.0.0.0:9464"

    [feeders.north]
    buses = ["b0", "b1", "b2"]
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: streamid
spec:
  # More replicas share the feeders, up to the number of the input topic's partitions.
  replicas: 1
  selector:
    matchLabels: {app: streamid}
  template:
    metadata:
      labels: {app: streamid}
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "9464"
    spec:
      automountServiceAccountToken: false
      terminationGracePeriodSeconds: 30
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: streamid
          image: streamid:0.1.0
          ports:
            - {name: http, containerPort: 9464}
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 2
            failureThreshold: 30
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            timeoutSeconds: 5
          resources:
            requests: {cpu: 250m, memory: 256Mi}
            limits: {memory: 2Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/streamid, readOnly: true}
            - {name: secrets, mountPath: /etc/streamid-secrets, readOnly: true}
      volumes:
        - name: config
          configMap: {name: streamid}
        - name: secrets
          secret: {secretName: streamid, optional: true}
---
apiVersion: v1
kind: Service
metadata:
  name: streamid
spec:
  # Headless: each pod answers only for the feeders that it holds, so each is scraped on its own.
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {app: streamid}
  ports:
    - {name: http, port: 9464, targetPort: http}
